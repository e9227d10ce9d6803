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
        # Two queues, because one of pairs would keep the garbage collector busy.
        self._latest_cells: deque[str] = deque()
        self._latest_objects: deque[int] = deque()
        self._by_cell = dict.fromkeys(self._cells, 0)
        self.heat: dict[int, int] = {}
        """How many of the latest requests were for each object, by the hash of its key."""

    def has_room(self, cell: str) -> bool:
        """At any time some cell has, because the limits add up to more than the window."""
        return self._by_cell[cell] < self._limits[cell] * self._horizon

    def next_with_room(self) -> str:
        """The cells that have room, in turn."""
        while True:
            self._turn = (self._turn + 1) % len(self._cells)
            if self.has_room(cell := self._cells[self._turn]):
                return cell

    def emptiest(self, cells: Sequence[str]) -> str:
        """The cell that is furthest below its limit, or least above it; of equals, the first."""
        return min(cells, key=lambda cell: self._by_cell[cell] / self._limits[cell])

    def add(self, cell: str, name: int, always: bool = False) -> bool:
        """Count a request for the object that hashes to `name`, if the cell has room or `always`."""
        cells, objects, by_cell, heat = self._latest_cells, self._latest_objects, self._by_cell, self.heat
        load = by_cell[cell]
        if not (load < self._limits[cell] * self._horizon or always):
            return False
        cells.append(cell)
        objects.append(name)
        by_cell[cell] = load + 1
        heat[name] = heat.get(name, 0) + 1
        if len(cells) > self._length:
            by_cell[cells.popleft()] -= 1
            name = objects.popleft()
            if left := heat[name] - 1:
                heat[name] = left
            else:
                del heat[name]
        elif len(cells) >= self._horizon:
            self._horizon += 1
        return True
