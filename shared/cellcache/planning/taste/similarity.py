"""The sparse graph of how alike users are: Chen et al.'s equations 1 and 2, or the cosine."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cellcache.planning.history import UNKNOWN, History, Indices
from cellcache.planning.options import Options
from cellcache.planning.taste.profiles import Profiles, chunks, lengths

NEIGHBOURS = 20
"""Edges that each node keeps. Without a limit, one hit video would link everyone."""
MIN_GAP = 1.0
"""Seconds. Equation 2 divides by the time between two requests, which may be none."""
_TIMED_NEIGHBOURS = 32
"""Later viewers of a title that each viewer is compared with. Those further off add little weight."""


@dataclass(frozen=True)
class Graph:
    """Users with equal profiles share a node, whose edges count for all of them."""

    weights: sparse.csr_array
    node: Indices
    """The node of each user that the graph was made from."""

    @property
    def members(self) -> Indices:
        """How many users each node stands for."""
        return np.bincount(self.node)


def similarity_graph(history: History, profiles: Profiles, users: Indices, options: Options) -> Graph:
    """The graph of some of the users."""
    timing = _time_weights(history, users, options.cache_seconds) if options.similarity == "timed" else None
    if timing is None:
        first, node = _merge_equal(profiles[users])
    else:  # equal profiles still differ in when they asked
        first = node = np.arange(len(users))
    rows = profiles[users[first]]
    columns, norms, members = rows.T.tocsr(), lengths(rows), np.bincount(node)
    blocks = []
    for part in chunks(len(first), len(first)):
        dot = (rows[part] @ columns).toarray()
        cosine = dot / norms[part, None] / norms
        if timing is not None:
            dot *= timing[part].toarray()
        alike = cosine if options.similarity == "cosine" else -np.expm1(-dot)
        own = np.arange(len(dot)), np.arange(part.start, part.stop)
        alike[own] *= 1 - 1 / members[part]  # m equal users have m(m − 1) edges among them, not m²
        # The exponential soon reaches 1, so the cosine breaks ties.
        kept = _nearest(alike + 1e-3 * cosine * (alike > 0))
        blocks.append(kept.multiply(alike).multiply(members[part, None]).multiply(members))
    weights = sparse.vstack(blocks, format="csr")
    return Graph(weights.maximum(weights.T), node)


def _nearest(scores: np.ndarray) -> sparse.csr_array:
    """Ones at the highest scores of each row."""
    count = min(NEIGHBOURS, scores.shape[1])
    best = np.sort(np.argpartition(-scores, count - 1, axis=1)[:, :count], axis=1)
    starts = np.arange(len(scores) + 1) * count
    return sparse.csr_array((np.ones(best.size), best.ravel(), starts), shape=scores.shape)


def _merge_equal(profiles: Profiles) -> tuple[Indices, Indices]:
    """The first row of each distinct profile, and which of those each row equals."""
    fingerprints = profiles @ np.random.default_rng(0).random(profiles.shape[1])
    _, first, node = np.unique(fingerprints, return_index=True, return_inverse=True)
    return first, node


def _time_weights(history: History, users: Indices, cache_seconds: float) -> sparse.csr_array:
    """w(i, j): over the titles that both asked for, cache time ÷ the time between their first requests."""
    place = np.full(len(history.users) + 1, UNKNOWN)
    place[users] = np.arange(len(users))
    rows = np.flatnonzero(place[history.user] != UNKNOWN)
    pairs = history.object[rows].astype(np.int64) * len(users) + place[history.user[rows]]
    rows = rows[np.unique(pairs, return_index=True)[1]]
    rows = rows[np.lexsort((history.time[rows], history.object[rows]))]
    user, title, time = place[history.user[rows]], history.object[rows], history.time[rows]
    weights = sparse.csr_array((len(users), len(users)))
    for step in range(1, _TIMED_NEIGHBOURS + 1):
        early = np.flatnonzero(title[:-step] == title[step:])
        weight = cache_seconds / np.maximum(time[early + step] - time[early], MIN_GAP)
        weights += sparse.csr_array((weight, (user[early], user[early + step])), shape=weights.shape)
    return weights + weights.T
