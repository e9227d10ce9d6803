"""What each kind of request costs a live controller, with few cells and with many."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

from cellcache_loadgen.benchmarks.peers.process import cpu_seconds
from cellcache_loadgen.benchmarks.scale_cells import (
    BUSY_REPORT_ROWS,
    PATHS,
    REPORT_ROWS,
    Controller,
    StandIn,
    settled,
    stand_ins,
)
from cellcache_loadgen.benchmarks.scale_wire import Connection

_CONNECTIONS = 50


class _Kind(NamedTuple):
    call: Callable[[StandIn, Connection], Awaitable[None]]
    calls: int
    """In one round."""
    requests_a_call: int = 1


_KINDS = {
    "heartbeat": _Kind(StandIn.beat, 1000),
    "redirect": _Kind(StandIn.watch, 1000),
    "reported_request": _Kind(partial(StandIn.report, rows=REPORT_ROWS), 500, REPORT_ROWS),
    "busy_reported_request": _Kind(partial(StandIn.report, rows=BUSY_REPORT_ROWS), 50, BUSY_REPORT_ROWS),
    "charter": _Kind(StandIn.fetch_charter, 300),
}


class _Pool:
    """A controller and its cells. They call it in turn, over as many connections in a pool of any size."""

    def __init__(self, controller: Controller, cells: list[StandIn]) -> None:
        self._controller = controller
        self._cells = cells
        self._turns = cycle(cells)
        self._connections = [controller.connection() for _ in range(_CONNECTIONS)]

    async def join(self) -> None:
        settling = asyncio.create_task(settled(self._controller, self._cells))
        while not settling.done():
            await self.cost(_Kind(StandIn.beat, len(self._cells)))
            await asyncio.wait([settling], timeout=1)
        await settling

    async def cost(self, kind: _Kind) -> float:
        """The controller's processor time for each request, in microseconds."""
        callers, began = islice(self._turns, kind.calls), cpu_seconds([self._controller.pid])

        async def call_over(connection: Connection) -> None:
            for cell in callers:
                await kind.call(cell, connection)

        await asyncio.gather(*map(call_over, self._connections))
        return (cpu_seconds([self._controller.pid]) - began) / (kind.calls * kind.requests_a_call) * 1e6

    def close(self) -> None:
        for connection in self._connections:
            connection.close()


async def costs(controllers: dict[int, Controller], rounds: int) -> dict[int, dict[str, float]]:
    """By count of cells and kind of request. Controllers take turns, in case the machine's speed drifts."""
    cost = {count: dict.fromkeys(_KINDS, 0.0) for count in controllers}
    async with AsyncExitStack() as stack:
        pools = {}
        for count, controller in controllers.items():
            cells = await stack.enter_async_context(stand_ins(count))
            pools[count] = pool = stack.enter_context(closing(_Pool(controller, cells)))
            await pool.join()
            cost[count]["first_redirect"] = await pool.cost(_every_object_once())
        for _ in range(rounds):
            for name, kind in _KINDS.items():
                for count, pool in pools.items():
                    cost[count][name] += await pool.cost(kind) / rounds
    return cost


def _every_object_once() -> _Kind:
    paths = iter(PATHS)
    return _Kind(lambda cell, connection: cell.watch(connection, next(paths)), len(PATHS))
