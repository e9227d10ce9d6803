"""Changes to the pinned titles: stored, then given to the cells at once."""

from collections.abc import Sequence

from cellcache_services.controller.dispatch import Dispatch
from cellcache_services.controller.state import State
from cellcache_services.controller.store import pins
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.store.pins import Pin

_PINNABLE = 0.9
"""The share of a group's space that pins may take. The rest is for headers, and for what is not pinned."""


class Pinning:
    def __init__(self, database: Database, state: State, dispatch: Dispatch) -> None:
        self._database = database
        self._state = state
        self._dispatch = dispatch

    async def replace(self, path: str, pin: Pin | None) -> bool:
        """Returns whether the title was pinned before. Cells that answer know of the change by then."""
        existed = await self._database.run(pins.write, path, pin)
        await self._state.sync()
        await self._dispatch.deliver()
        return existed

    async def settle(self) -> None:
        """Wait until the cells have stored and spread what was just read."""
        await self._dispatch.flush()  # each tells the blocks' homes of its reads
        await self._dispatch.flush()  # and the homes finish the work that this gave them

    def room(self, pin: Pin, groups: Sequence[Sequence[str]]) -> int:
        """The bytes that a title may take beside the other pins, so that each group can still lose a cell."""
        rooms = []
        for group in groups:
            others: dict[str, int] = {}
            for other in self._state.pins.values():
                others |= other.objects if other.path != pin.path and other.holds_in(group) else {}
            capacities = sorted(self._state.roster.cells[cell].heartbeat.capacity for cell in group)
            rooms.append(int(_PINNABLE * sum(capacities[:-1] or capacities)) - sum(others.values()))
        return min(rooms)
