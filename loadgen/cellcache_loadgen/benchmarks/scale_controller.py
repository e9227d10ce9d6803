"""What each kind of request costs a live controller, and whether it keeps up with many cells."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, closing
from functools import partial
from itertools import cycle, islice
from statistics import quantiles
from typing import NamedTuple

from cellcache_loadgen.benchmarks.peers.process import cpu_seconds, resident_bytes
from cellcache_loadgen.benchmarks.scale_cells import PATHS, Controller, StandIn, health, settled, stand_ins
from cellcache_loadgen.findings import Value

REPORT_ROWS = 10
BUSY_REPORT_ROWS = 125
"""A second's requests at a cell with 500 viewers of four-second segments."""
_AT_ONCE = 10
_ROUNDS = 3


class _Kind(NamedTuple):
    call: Callable[[StandIn], Awaitable[None]]
    calls: int
    """In one round of the quick form."""
    requests_a_call: int = 1


_KINDS = {
    "heartbeat": _Kind(StandIn.beat, 1000),
    "redirect": _Kind(StandIn.watch, 1000),
    "reported_request": _Kind(partial(StandIn.report, rows=REPORT_ROWS), 300, REPORT_ROWS),
    "busy_reported_request": _Kind(partial(StandIn.report, rows=BUSY_REPORT_ROWS), 60, BUSY_REPORT_ROWS),
    "charter": _Kind(StandIn.fetch_charter, 300),
}


async def costs(controllers: dict[int, Controller], repeats: int) -> dict[int, dict[str, float]]:
    """By count of cells and kind of request, the controller's processor time in microseconds.

    The controllers take turns, so that a machine whose speed drifts favours none.
    """
    cost = {count: dict.fromkeys(_KINDS, 0.0) for count in controllers}
    async with AsyncExitStack() as stack:
        pools = {}
        for count, controller in controllers.items():
            pools[count] = cells = await stack.enter_async_context(stand_ins(count, controller))
            await _call_in_turn(cells, StandIn.beat, count)
            await settled(controller, cells, beat=True)
            cost[count]["first_redirect"] = await _cost(controller, cells, _every_object_once())
        for _ in range(_ROUNDS):
            for name, kind in _KINDS.items():
                longer = kind._replace(calls=kind.calls * repeats)
                for count, controller in controllers.items():
                    cost[count][name] += await _cost(controller, pools[count], longer) / _ROUNDS
    return cost


def _every_object_once() -> _Kind:
    paths = iter(PATHS)
    return _Kind(lambda cell: cell.watch(next(paths)), len(PATHS))


async def _cost(controller: Controller, cells: Sequence[StandIn], kind: _Kind) -> float:
    began = cpu_seconds([controller.pid])
    await _call_in_turn(cells, kind.call, kind.calls)
    return (cpu_seconds([controller.pid]) - began) / (kind.calls * kind.requests_a_call) * 1e6


async def _call_in_turn(
    cells: Sequence[StandIn], call: Callable[[StandIn], Awaitable[None]], times: int
) -> None:
    async def lane(own: Sequence[StandIn]) -> None:
        for cell in islice(cycle(own), times // _AT_ONCE):
            await call(cell)

    await asyncio.gather(*(lane(cells[first::_AT_ONCE]) for first in range(_AT_ONCE)))


class _Load:
    """Each cell sends a heartbeat and a report every second, at a moment of its own."""

    def __init__(self, cells: Sequence[StandIn]) -> None:
        self.reporting = False
        self.delays: list[float] = []
        """From when each heartbeat was due to its answer."""
        self.reported = 0
        self._lives = asyncio.gather(
            *(
                self._every_second(cell, work, number / len(cells))
                for number, cell in enumerate(cells)
                for work in (self._beat, self._report)
            )
        )

    async def fewest_live(self, controller: Controller, work: Awaitable[object]) -> int:
        """Await `work`, and give the fewest cells that the controller counted as live meanwhile."""
        working, counts = asyncio.ensure_future(work), []
        try:
            while True:
                counts.append((await health(controller))["live_cells"])
                ending = [working, self._lives]
                for ended in (await asyncio.wait(ending, timeout=0.25, return_when="FIRST_COMPLETED"))[0]:
                    ended.result()
                    return int(min(counts))
        finally:
            working.cancel()

    async def stop(self) -> None:
        self._lives.cancel()
        await asyncio.gather(self._lives, return_exceptions=True)

    async def _every_second(
        self, cell: StandIn, work: Callable[[StandIn, float], Awaitable[int]], offset: float
    ) -> None:
        due = time.monotonic() + offset
        while True:
            await asyncio.sleep(due - time.monotonic())
            due += await work(cell, due)

    async def _beat(self, cell: StandIn, due: float) -> int:
        """A heartbeat that is missed is not made up for."""
        await cell.beat()
        self.delays.append(delay := time.monotonic() - due)
        return 1 + max(0, int(delay))

    async def _report(self, cell: StandIn, due: float) -> int:
        """A late report has the requests of every second since the last."""
        seconds = 1 + max(0, int(time.monotonic() - due))
        if self.reporting:
            await cell.report(seconds * REPORT_ROWS)
            self.reported += seconds * REPORT_ROWS
        return seconds


async def in_real_time(controller: Controller, count: int, seconds: float, replan: bool) -> dict[str, Value]:
    """Cells join all at once and run for `seconds`. With `replan`, they run on through a new plan."""
    await health(controller)
    async with stand_ins(count, controller) as cells:
        began, load = time.monotonic(), _Load(cells)
        try:
            await load.fewest_live(controller, settled(controller, cells, beat=False))
            figures: dict[str, Value] = {"seconds_to_join": round(time.monotonic() - began, 1)}
            load.reporting = True
            figures |= await _steady(controller, load, seconds)
            if replan:
                figures |= await _through_a_replan(controller, load)
            return figures
        finally:
            await load.stop()


async def _steady(controller: Controller, load: _Load, seconds: float) -> dict[str, Value]:
    load.delays.clear()
    began, busy = time.monotonic(), cpu_seconds([controller.pid])
    live = await load.fewest_live(controller, asyncio.sleep(seconds))
    elapsed = time.monotonic() - began
    return {
        "heartbeats_a_second": round(len(load.delays) / elapsed),
        "reported_requests_a_second": round(load.reported / elapsed),
        "heartbeat_p99_ms": round(quantiles(load.delays, n=100)[-1] * 1000, 1),
        "fewest_live_cells": live,
        "controller_busy": round((cpu_seconds([controller.pid]) - busy) / elapsed, 2),
        "controller_resident_bytes": resident_bytes(controller.pid),
    }


async def _through_a_replan(controller: Controller, load: _Load) -> dict[str, Value]:
    began = time.monotonic()
    with closing(controller.connection()) as operator:
        live = await load.fewest_live(controller, operator.ask("/v1/plan", b""))
    return {"seconds_to_replan": round(time.monotonic() - began, 1), "fewest_live_cells_in_replan": live}
