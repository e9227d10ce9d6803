"""Gives whole cells to clusters with regard to place, so that neighbours hold different shelves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial

from cellcache.planning.coverage import FAR
from cellcache.planning.fractions.optimum import Floats
from cellcache.planning.plan import Site

POINTS = 4000
SECOND_COPY = 0.05
"""What a shelf is worth at a point that reaches one like it already: some load spread, and no new hit."""
STAYING = 0.25
"""The bonus for a shelf that the cell holds already. It settles near ties in favour of moving nothing."""


@dataclass(frozen=True)
class Ground:
    """Which cells cover the places where requests come from."""

    covers: sparse.csr_array
    """Cells × points: 1 where the point is in range."""
    cells_in_range: float
    """The paper's λπR², as measured: the mean over the points that any cell covers."""
    requests: NDArray[np.int64] | None = None
    """The request made at each point, unless the points are made up."""

    @property
    def all_in_range(self) -> bool:
        return self.cells_in_range == self.covers.shape[0]


def survey(sites: Sequence[Site], positions: NDArray[np.floating] | None, rng: np.random.Generator) -> Ground:
    """Measure coverage at a sample of the requests' positions or, with too few, all over the cells' discs."""
    centres = np.array([site.position or (0, 0) for site in sites], dtype=float)
    ranges = np.array([(site.position and site.range) or np.inf for site in sites])
    bounded = np.isfinite(ranges)
    if not bounded.any():
        return Ground(sparse.csr_array(np.ones((len(sites), 1))), float(len(sites)))
    count = max(POINTS, 8 * len(sites))
    if positions is not None:
        rows = rng.permutation(np.flatnonzero(~np.isnan(positions).any(axis=1)))[:count]
        covers = reach(centres, ranges, positions[rows])
        if np.count_nonzero(reached := covers.sum(axis=0)) >= len(sites):
            return Ground(covers, float(reached[reached > 0].mean()), rows)

    around = rng.choice(np.flatnonzero(bounded), count)
    offsets = ranges[around] * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    covers = reach(centres, ranges, centres[around] + np.column_stack([offsets.real, offsets.imag]))
    # A spot under n discs is drawn n times as often as one under a single disc.
    weights = 1 / covers[bounded].sum(axis=0).clip(1)
    return Ground(covers, round(float(np.average(covers.sum(axis=0).clip(1), weights=weights)), 9))


def reach(centres: Floats, ranges: Floats, points: NDArray[np.floating]) -> sparse.csr_array:
    """Cells × points: 1 where the point is in the cell's range."""
    tree = spatial.KDTree(points.clip(-FAR, FAR))
    near = tree.query_ball_point(centres.clip(-FAR, FAR), ranges.clip(max=4 * FAR))
    starts = np.cumsum([0, *map(len, near)])
    columns = np.concatenate([np.asarray(found, dtype=np.int64) for found in near])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(centres), len(points)))


def lay_out(
    counts: NDArray[np.int64], covers: sparse.csr_array, wants: Floats, held: Floats | None = None
) -> NDArray[np.int64]:
    """Choose each cell's cluster, `counts[k]` cells for cluster k, greedily by the demand newly covered.

    `covers` is cells × points. `wants[p, k]` is the share of point p's requests that shelf k answers.
    `held[c, k]` is the share of shelf k that cell c holds now.
    """
    cells = covers.shape[0]
    served = np.flatnonzero(counts)
    left, wants = counts[served], wants[:, served].T.copy()
    bonus = np.ones((len(served), cells)) if held is None else 1 + STAYING * held[:, served].T
    # The floor lets the bonus decide for a cell that covers nobody.
    gains = ((covers @ wants.T).T + 1e-30) * bonus
    clusters = np.full(cells, -1)
    for _ in range(cells):
        shelf, cell = np.unravel_index(np.argmax(gains), gains.shape)
        clusters[cell] = served[shelf]
        left[shelf] -= 1
        wants[shelf, covers.indices[covers.indptr[cell] : covers.indptr[cell + 1]]] *= SECOND_COPY
        gains[shelf] = (covers @ wants[shelf] + 1e-30) * bonus[shelf] if left[shelf] else -1
        gains[shelf, clusters >= 0] = -1
        gains[:, cell] = -1
    return clusters
