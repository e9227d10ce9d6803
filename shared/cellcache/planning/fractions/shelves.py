"""The exact hit probability, where clusters' top objects overlap, and the fractions that maximise it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, sparse

from cellcache.planning.fractions.optimum import Floats, water_fill


class Shelves:
    """A shelf is what a cell holds for one cluster: that cluster's top objects."""

    def __init__(self, tops: Sequence[ArrayLike], popularity: Floats) -> None:
        """`tops[k]` lists cluster k's objects; `popularity[f]` is the share of requests for object f."""
        rows = [np.unique(np.asarray(top, dtype=np.int64)) for top in tops]
        starts = np.cumsum([0, *map(len, rows)])
        self.matrix = sparse.csr_array(
            (np.ones(starts[-1]), np.concatenate(rows), starts), shape=(len(rows), len(popularity))
        )
        self.masses: Floats = self.matrix @ popularity
        listed = np.flatnonzero(self.matrix.sum(axis=0) * popularity)
        self._listed = self.matrix[:, listed]
        self._popularity = popularity[listed]

    def hit_probability(self, fractions: Floats, cells_in_range: float) -> float:
        """Σ p(f)·(1 − exp(−c·Σ x(k))), the inner sum being over the clusters that list f."""
        return float(self._popularity @ -np.expm1(-cells_in_range * (fractions @ self._listed)))

    def best_fractions(self, cells_in_range: float) -> Floats:
        """Maximise `hit_probability`. Without overlap, water-filling is the answer already."""
        start = water_fill(self.masses, cells_in_range)
        if self._listed.nnz == len(self._popularity) or cells_in_range < 1e-6:
            return start
        found = optimize.minimize(
            self._log_miss,
            start,
            args=(cells_in_range,),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(np.ones((1, len(start))), 1, 1),
            options={"ftol": 1e-12, "maxiter": 200},
        ).x.clip(0)
        return min(start, found / found.sum(), key=lambda x: self._log_miss(x, cells_in_range)[0])

    def most_covering(self, cells: int) -> NDArray[np.int64]:
        """Up to `cells` different shelves, each the one that answers most of what is still unanswered."""
        chosen: list[int] = []
        unanswered = self._popularity.copy()
        while len(chosen) < cells and unanswered.any():
            chosen.append(int(np.argmax(self._listed @ unanswered)))
            unanswered[self._listed[[chosen[-1]]].indices] = 0
        return np.array(chosen, dtype=np.int64)

    def _log_miss(self, fractions: Floats, cells_in_range: float) -> tuple[float, NDArray[np.float64]]:
        # The logarithm is convex too, and keeps its slope where hundreds of cells are in range.
        exponents = np.log(self._popularity) - cells_in_range * (fractions @ self._listed)
        peak = exponents.max()
        misses = np.exp(exponents - peak)
        value = (peak + np.log(misses.sum())) / cells_in_range
        return float(value), -(self._listed @ misses) / misses.sum()
