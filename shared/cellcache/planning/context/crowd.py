"""Finds who acts together: the social groups of Liu et al., and each member's influence in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

PAIRS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Sightings:
    """Who stood in which cell in which slot. Sorted by slot and then user, with no pair of them twice."""

    slot: Ints
    user: Ints
    cell: Ints

    def __len__(self) -> int:
        return len(self.user)

    def take(self, rows: Ints | slice) -> "Sightings":
        return Sightings(self.slot[rows], self.user[rows], self.cell[rows])

    def find(self, slot: Ints, user: Ints) -> Ints:
        """The row of each (slot, user), or -1."""
        if not len(self):
            return np.full(len(user), -1)
        keys, wanted = self.slot << 32 | self.user, slot << 32 | user
        rows = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[rows] == wanted, rows, -1)


class Ties:
    """The paper's W, kept as the pairs of users with a tie in either direction."""

    def __init__(
        self, users: int, user: ArrayLike = (), other: ArrayLike = (), weight: ArrayLike = ()
    ) -> None:
        """`weight[i]` is how friendly `user[i]` is to `other[i]`. Of two ties alike, the later counts."""
        source, target = np.asarray(user, dtype=np.int64), np.asarray(other, dtype=np.int64)
        rows = np.flatnonzero(source != target)[::-1]
        rows = rows[np.unique(source[rows] * users + target[rows], return_index=True)[1]]
        source, target, weights = source[rows], target[rows], np.asarray(weight, dtype=float)[rows]

        # A pair is filed under its less connected end, so that a celebrity's sightings cost little.
        degree = np.bincount(np.concatenate([source, target]), minlength=users)
        outward = degree[source] * users + source < degree[target] * users + target
        keys = np.where(outward, source * users + target, target * users + source)
        pairs, pair = np.unique(keys, return_inverse=True)
        self.starts = np.searchsorted(pairs, np.arange(users + 1) * users)
        self.other = pairs % max(users, 1)
        self.outward = np.bincount(pair, weights * outward, len(pairs))
        self.inward = np.bincount(pair, weights * ~outward, len(pairs))

    def together(self, sightings: Sightings) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Batches of (row, row, pair) for tied users who stood in one cell in one slot."""
        degrees = np.diff(self.starts)[sightings.user]
        cuts = np.searchsorted(np.cumsum(degrees), np.arange(PAIRS_AT_ONCE, degrees.sum(), PAIRS_AT_ONCE))
        for rows in np.split(np.arange(len(sightings)), cuts):
            first = np.repeat(rows, degrees[rows])
            pair = spans(self.starts[sightings.user[rows]], degrees[rows])
            second = sightings.find(sightings.slot[first], self.other[pair])
            met = (second >= 0) & (sightings.cell[second] == sightings.cell[first])
            yield first[met], second[met], pair[met]


@dataclass(frozen=True)
class Crowd:
    """Sightings gathered into actors: the paper's generalised users, each a lone user or a hyper user."""

    sightings: Sightings
    actor: Ints
    """Of each sighting."""
    influence: Floats
    """Of each sighting: the paper's θ, which sums to 1 in an actor."""
    leader: Ints
    """Of each actor: one of its sightings, which says where and when it is."""

    @classmethod
    def of_loners(cls, sightings: Sightings) -> "Crowd":
        rows = np.arange(len(sightings))
        return cls(sightings, rows, np.ones(len(rows)), rows)


def gather(sightings: Sightings, ties: Ties, thresholds: Floats) -> Crowd:
    """Join users whose ties both ways reach the threshold of the cell that they share (equations 2 to 4).

    The paper defines a group for two users only. Here it is a connected component.
    """
    first, second, pair = map(np.concatenate, zip(*ties.together(sightings), strict=True))
    weaker = np.minimum(ties.outward, ties.inward)[pair]
    linked = (weaker >= thresholds[sightings.cell[first]]) & (weaker > 0)
    if not linked.any():
        return Crowd.of_loners(sightings)
    count = len(sightings)
    links = sparse.coo_array((weaker[linked], (first[linked], second[linked])), shape=(count, count))
    actor = connected_components(links, directed=False)[1].astype(np.int64)

    inside = actor[first] == actor[second]
    sway = np.bincount(second[inside], ties.outward[pair[inside]], count)
    sway += np.bincount(first[inside], ties.inward[pair[inside]], count)
    total = np.bincount(actor, sway)[actor]
    influence = np.divide(sway, total, out=np.ones(count), where=total > 0)
    return Crowd(sightings, actor, influence, np.unique(actor, return_index=True)[1])


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The ranges from each start, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
