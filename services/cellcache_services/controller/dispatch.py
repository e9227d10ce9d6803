"""Rounds of calls to all cells, for what should not wait for their heartbeats."""

from cellcache_services.controller.calls import CallFailed, CellCalls
from cellcache_services.controller.coalescing import Coalesced
from cellcache_services.controller.reachability import Reachability
from cellcache_services.controller.roster import Cell
from cellcache_services.controller.state import State


class Dispatch:
    def __init__(self, state: State, calls: CellCalls) -> None:
        self._state = state
        self._calls = calls
        self._reachability = Reachability(state.roster)
        self.deliver = Coalesced(lambda: calls.each(state.roster.answering(), self._order))
        """Give every cell that answers the charter and the purges that it lacks."""
        self.refresh = Coalesced(lambda: calls.each(state.roster.answering(), self._hear))
        """Get the cells' counters as they are now."""
        self.flush = Coalesced(lambda: calls.each(state.roster.answering(), calls.flush))
        """Have the cells send the requests that they have not yet reported."""

    async def call_roll(self) -> None:
        """After a restart: find which of the stored cells are there, so that no viewer has to wait."""
        silent = [cell for cell in self._state.roster.present() if not cell.answers]
        await self._calls.each(silent, self._hear)

    async def refresh_empty(self) -> None:
        """Ask the cells that held nothing at their last heartbeat, since they may have blocks by now."""
        empty = [cell for cell in self._state.roster.answering() if not cell.heartbeat.pieces]
        await self._calls.each(empty, self._hear)

    async def probe(self) -> None:
        """Check that a few of the cells that send heartbeats can also be called."""
        await self._calls.each(self._reachability.due(), self._probe)
        if self._reachability.judge():
            self._state.follow_roster()

    async def stop(self) -> None:
        for calling in (self.deliver, self.refresh, self.flush):
            await calling.stop()

    async def _probe(self, cell: Cell) -> None:
        boot, answered = cell.heartbeat.boot, True
        try:
            await self._calls.stats(cell)
        except CallFailed:
            answered = False
        if cell.heartbeat.boot == boot:
            self._reachability.record(cell, answered)

    async def _hear(self, cell: Cell) -> None:
        self._state.hear(await self._calls.stats(cell))

    async def _order(self, cell: Cell) -> None:
        orders = self._state.orders.due(cell)
        applied: dict[str, object] = {}
        if orders.charter:
            applied |= {"charter_tag": orders.charter.tag, "plan_version": self._state.plan_version}
        if orders.purges:
            applied["purge_number"] = orders.purges[-1].number
        if applied:
            await self._calls.order(cell, orders)
            cell.heartbeat = cell.heartbeat.model_copy(update=applied)
