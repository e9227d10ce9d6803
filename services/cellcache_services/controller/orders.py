"""What each cell lacks: its charter, and the purges that it has not applied."""

import time
from typing import NamedTuple

import msgspec

from cellcache.messages import LinkShare, Origin, Purge
from cellcache_services.controller.charters import Content, DrawnCharter, draw_charters
from cellcache_services.controller.issued import IssuedPlan
from cellcache_services.controller.roster import Cell, Roster
from cellcache_services.controller.views import CellState


class DueOrders(NamedTuple):
    """`Orders`, with the charter still in its parts."""

    charter: DrawnCharter | None
    purges: list[Purge]
    heartbeat_seconds: float
    link: LinkShare | None = None

    def json(self) -> bytes:
        return msgspec.json.encode(
            {
                "charter": self.charter.fields() if self.charter else None,
                "purges": [vars(purge) for purge in self.purges],
                "heartbeat_seconds": self.heartbeat_seconds,
                "clock": time.time(),
                "link": msgspec.Raw(self.link.model_dump_json(exclude_defaults=True)) if self.link else None,
            }
        )


class OrderBook:
    """Looking up a cell that lacks nothing costs the same in a pool of any size."""

    def __init__(self, origin: Origin | None, heartbeat_seconds: float) -> None:
        self.charters: dict[str, DrawnCharter] = {}
        """Of the cells that the plan has."""
        self._origin = origin
        self._content = Content()
        self._heartbeat_seconds = heartbeat_seconds
        self._drawn_for = (0, 0)
        self._purges: list[Purge] = []
        self._forgotten = 0

    def set_content(self, content: Content) -> None:
        """The routes and pins for every charter from the next `redraw` on."""
        self._content, self._drawn_for = content, (0, 0)

    def redraw(self, issued: IssuedPlan, roster: Roster) -> None:
        """Draw the charters again, if the plan or a member has changed."""
        if (basis := (issued.plan.version, roster.member_revision)) != self._drawn_for:
            self.charters = draw_charters(issued, roster.cells, self._origin, self._content)
            self._drawn_for = basis

    def add_purges(self, purges: list[Purge], forgotten: int) -> None:
        """`forgotten` is the number of the last purge that has left the log."""
        self._purges = [purge for purge in self._purges + purges if purge.number > forgotten]
        self._forgotten = forgotten

    def due(self, cell: Cell) -> DueOrders:
        said, charter = cell.heartbeat, self.charters.get(cell.id)
        lacking = charter if charter and charter.tag != said.charter_tag else None
        if lacking and lacking.placement not in said.placements:
            lacking = None  # the cell has just come back in an earlier release; `redraw` will allow for that
        return DueOrders(lacking, self._purges_after(said.purge_number), self._heartbeat_seconds)

    def has_its_charter(self, cell: Cell) -> bool:
        charter = self.charters.get(cell.id)
        return charter is not None and charter.tag == cell.heartbeat.charter_tag

    def state_of(self, cell: Cell) -> CellState:
        if not cell.answers:
            return "silent"
        if cell.heartbeat.stopping:
            return "stopping"
        if cell.unreachable:
            return "unreachable"
        if not cell.draining:
            return "live"
        return "drained" if self.has_its_charter(cell) and not cell.heartbeat.pieces else "draining"

    def _purges_after(self, number: int) -> list[Purge]:
        if not self._purges or number >= self._purges[-1].number:
            return []
        if number < self._forgotten:
            return [Purge(number=self._purges[-1].number, path="/", scope="prefix")]
        return [purge for purge in self._purges if purge.number > number]
