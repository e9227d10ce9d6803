"""Keeping each cell within its share of the latest requests."""

from collections import deque
from collections.abc import Sequence

from cellcache.planning.lottery import fair_shares
from cellcache.planning.plan import Site

WINDOW = 64
"""Requests remembered for each cell. More would notice a crowd late; fewer would take chance for one."""
_GRACE = 8
"""Requests that a cell may take before the bound applies, so that the first viewers are not scattered."""


class Loads:
    """Counts requests by cell and by object over a sliding window. It needs no clock."""

    def __init__(self, sites: Sequence[Site], bound: float) -> None:
        self._limits = {site.id: bound * share for site, share in zip(sites, fair_shares(sites), strict=True)}
        self._cells = list(self._limits)
        self._turn = 0
        self._length = WINDOW * len(sites)
        self._horizon = _GRACE * len(sites)
        self._window: deque[tuple[str, int]] = deque()
        self._by_cell = dict.fromkeys(self._cells, 0)
        self._by_object: dict[int, int] = {}

    def has_room(self, cell: str) -> bool:
        """At any time some cell has, because the limits add up to more than the window."""
        return self._by_cell[cell] < self._limits[cell] * self._horizon

    def heat(self, block: int) -> int:
        """How many of the latest requests began with this block."""
        return self._by_object.get(block, 0)

    def next_with_room(self) -> str:
        """The cells that have room, in turn."""
        while True:
            self._turn = (self._turn + 1) % len(self._cells)
            if self.has_room(cell := self._cells[self._turn]):
                return cell

    def emptiest(self, cells: Sequence[str]) -> str:
        """The cell that is furthest below its limit, or least above it; of equals, the first."""
        return min(cells, key=lambda cell: self._by_cell[cell] / self._limits[cell])

    def add(self, cell: str, block: int) -> None:
        self._window.append((cell, block))
        self._by_cell[cell] += 1
        self._by_object[block] = self._by_object.get(block, 0) + 1
        if len(self._window) > self._length:
            cell, block = self._window.popleft()
            self._by_cell[cell] -= 1
            if left := self._by_object.pop(block) - 1:
                self._by_object[block] = left
        elif len(self._window) >= self._horizon:
            self._horizon += 1
