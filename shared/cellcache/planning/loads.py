"""Keeping each cell within its share of the latest requests."""

from collections import deque
from collections.abc import Sequence

from msgspec import Struct

from cellcache.planning.lottery import fair_shares
from cellcache.planning.plan import Site

WINDOW = 64
"""Requests remembered for each cell. More would notice a crowd late; fewer would take chance for one."""
_GRACE = 8
"""Requests that a cell may take before the bound applies, so that the first viewers are not scattered."""


class Heat(Struct, gc=False):
    """How many of the latest requests were for one object."""

    home: str
    requests: int = 0


class _Load(Struct, gc=False):
    limit: float
    """The largest part of the latest requests that the cell should have."""
    requests: int = 0


class Loads:
    """Counts requests by cell and by object over a sliding window. It needs no clock."""

    def __init__(self, sites: Sequence[Site], bound: float) -> None:
        shares = zip(sites, fair_shares(sites), strict=True)
        self._loads = {site.id: _Load(bound * share) for site, share in shares}
        self._cells = list(self._loads)
        self._turn = 0
        self.length = WINDOW * len(sites)
        self._horizon = float(_GRACE * len(sites))
        # Two queues, because one of pairs would keep the garbage collector busy.
        self._latest_cells: deque[_Load] = deque()
        self._latest_objects: deque[Heat] = deque()

    def has_room(self, cell: str) -> bool:
        """At any time some cell has, because the limits add up to more than the window."""
        load = self._loads[cell]
        return load.requests < load.limit * self._horizon

    def next_with_room(self) -> str:
        """The cells that have room, in turn."""
        while True:
            self._turn = (self._turn + 1) % len(self._cells)
            if self.has_room(cell := self._cells[self._turn]):
                return cell

    def emptiest(self, cells: Sequence[str]) -> str:
        """The cell that is furthest below its limit, or least above it; of equals, the first."""
        return min(cells, key=lambda cell: self._loads[cell].requests / self._loads[cell].limit)

    def add(self, cell: str, heat: Heat, always: bool = False) -> bool:
        """Count a request for the object whose `heat` this is, if the cell has room or `always`."""
        load = self._loads[cell]
        if load.requests >= load.limit * self._horizon and not always:
            return False
        cells, objects = self._latest_cells, self._latest_objects
        cells.append(load)
        objects.append(heat)
        load.requests += 1
        heat.requests += 1
        if len(cells) > self.length:
            cells.popleft().requests -= 1
            objects.popleft().requests -= 1
        elif len(cells) >= self._horizon:
            self._horizon += 1
        return True
