"""Fitting a ranking of objects into a cell, for the strategies that preload."""

import numpy as np

from cellcache.planning.history import Floats, History, Indices
from cellcache.sizes import BLOCK_SIZE, KIB, block_count

MOST_A_CELL = 10_000
MOST_IN_ALL = 1_000_000
"""Preloads are listed in the stored plan and in charters. A cell fills what room is left on demand."""
_OVERHEAD = 4 * KIB
"""About what a live cell pays for each block beyond its bytes. For small objects it is most of the cost."""


class Packing:
    """Chooses objects by value until a share of a cell's capacity is taken."""

    def __init__(self, history: History, cells: int, share: float) -> None:
        known = history.sizes[history.sizes > 0]
        self._sizes = np.where(
            history.sizes > 0, history.sizes, np.median(known) if len(known) else BLOCK_SIZE
        )
        self._share = share
        self._most = max(1, min(MOST_A_CELL, MOST_IN_ALL // cells))

    def rank(self, values: Floats) -> Indices:
        """The objects worth anything, best first. Those beyond what any cell may list are in no order."""
        wanted = np.flatnonzero(values > 0)
        if len(wanted) > self._most:
            wanted = wanted[np.argpartition(-values[wanted], self._most)]
        best = wanted[: self._most]
        return np.concatenate([best[np.lexsort((best, -values[best]))], wanted[self._most :]])

    def fit(self, ranking: Indices, capacity: int) -> Indices:
        """The first objects of a ranking, passing over any that is too large for the room left."""
        ranking = ranking[: self._most]
        chosen, used, blocks = [], 0, 0
        for place, size in enumerate(self._sizes[ranking].astype(np.int64).tolist()):
            if used + blocks * _OVERHEAD >= self._share * capacity:
                break
            if used + size <= capacity:
                chosen.append(place)
                used += size
                blocks += block_count(size)
        return ranking[chosen]
