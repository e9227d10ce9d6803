"""Whether a live controller keeps up with many cells in real time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing
from statistics import quantiles
from typing import Any

from cellcache_loadgen.benchmarks.peers.process import cpu_seconds, resident_bytes
from cellcache_loadgen.benchmarks.scale_cells import (
    REPORT_ROWS,
    Controller,
    StandIn,
    health,
    settled,
    stand_ins,
)
from cellcache_loadgen.benchmarks.scale_wire import Connection
from cellcache_loadgen.findings import Value


class _Load:
    """Each cell sends a heartbeat and a report every second, at its own moment, on connections of its own."""

    def __init__(self, controller: Controller, cells: Sequence[StandIn]) -> None:
        self._controller = controller
        self._reporting = False
        self._yet_to_report = set(cells)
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

    async def fewest_live(self, work: Awaitable[object]) -> int:
        """Await `work`, and give the fewest cells that the controller counted as live meanwhile."""
        working, counts = asyncio.ensure_future(work), []
        try:
            while True:
                counts.append((await health(self._controller))["live_cells"])
                ending: list[asyncio.Future[Any]] = [working, self._lives]
                for ended in (await asyncio.wait(ending, timeout=0.25, return_when="FIRST_COMPLETED"))[0]:
                    ended.result()
                    return int(min(counts))
        finally:
            working.cancel()

    async def start_reports(self) -> None:
        """Return once every cell has opened its connection for reports, and had one taken."""
        self._reporting = True
        while self._yet_to_report:
            await asyncio.sleep(0.1)

    async def stop(self) -> None:
        self._lives.cancel()
        await asyncio.gather(self._lives, return_exceptions=True)

    async def _every_second(
        self, cell: StandIn, work: Callable[[StandIn, Connection, float], Awaitable[int]], offset: float
    ) -> None:
        due = time.monotonic() + offset
        with closing(self._controller.connection()) as connection:
            while True:
                await asyncio.sleep(due - time.monotonic())
                due += await work(cell, connection, due)

    async def _beat(self, cell: StandIn, connection: Connection, due: float) -> int:
        """A heartbeat that is missed is not made up for."""
        await cell.beat(connection)
        self.delays.append(delay := time.monotonic() - due)
        return 1 + max(0, int(delay))

    async def _report(self, cell: StandIn, connection: Connection, due: float) -> int:
        """A late report has the requests of every second since the last."""
        seconds = 1 + max(0, int(time.monotonic() - due))
        if self._reporting:
            await cell.report(connection, seconds * REPORT_ROWS)
            self.reported += seconds * REPORT_ROWS
            self._yet_to_report.discard(cell)
        return seconds


async def in_real_time(controller: Controller, count: int, seconds: float, replan: bool) -> dict[str, Value]:
    """Cells join all at once and run for `seconds`. With `replan`, they run on through a new plan."""
    await health(controller)
    async with stand_ins(count) as cells:
        began, load = time.monotonic(), _Load(controller, cells)
        try:
            await load.fewest_live(settled(controller, cells))
            figures: dict[str, Value] = {"seconds_to_join": round(time.monotonic() - began, 1)}
            await load.fewest_live(load.start_reports())
            figures |= await _steady(controller, load, seconds)
            if replan:
                figures |= await _through_a_replan(controller, load)
            return figures
        finally:
            await load.stop()


async def _steady(controller: Controller, load: _Load, seconds: float) -> dict[str, Value]:
    load.delays, load.reported = [], 0
    began, busy = time.monotonic(), cpu_seconds([controller.pid])
    live = await load.fewest_live(asyncio.sleep(seconds))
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
        live = await load.fewest_live(operator.ask("/v1/plan", b""))
    return {"seconds_to_replan": round(time.monotonic() - began, 1), "fewest_live_cells_in_replan": live}
