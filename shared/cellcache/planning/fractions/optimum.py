"""The hit probability of Poisson cells as Hajri and Assaad write it, and the fractions that maximise it.

`masses[k]` is the share of all requests that ask for cluster k's top objects. `cells_in_range` is the
paper's λπR², the mean number of cells that a user can reach.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def hit_probability(masses: ArrayLike, fractions: ArrayLike, cells_in_range: float) -> float:
    """Equation 1. It counts an object once for each cluster that lists it, and so can pass 1."""
    return float(np.asarray(masses) @ -np.expm1(-cells_in_range * np.asarray(fractions)))


def water_fill(masses: ArrayLike, cells_in_range: float) -> Floats:
    """Maximise equation 1 with no negative fraction: Lemma 1 over as many of the heaviest as it allows."""
    weights = np.asarray(masses, dtype=float)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if not len(order):
        return np.full(len(weights), 1 / len(weights))
    # Depths below the heaviest keep equal masses exactly equal, however few cells are in range.
    depths = np.log(weights[order[0]]) - np.log(weights[order])
    needed = np.arange(1, len(order) + 1) * depths - np.cumsum(depths)
    kept = max(1, int(np.count_nonzero(needed < cells_in_range)))
    fractions = np.zeros(len(weights))
    fractions[order[:kept]] = 1 / kept + (depths[:kept].mean() - depths[:kept]) / max(cells_in_range, 1e-300)
    fractions = fractions.clip(0)
    return fractions / fractions.sum()


def whole_cells(fractions: Floats, cells: int) -> NDArray[np.int64]:
    """Round fractions to numbers of cells, by largest remainder."""
    shares = fractions * cells
    counts = np.floor(shares).astype(np.int64)
    counts[np.argsort(counts - shares, kind="stable")[: cells - counts.sum()]] += 1
    return counts
