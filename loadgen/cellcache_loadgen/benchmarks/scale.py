"""Whether work per request stays flat as cells are added: in the simulator, and at a live controller."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from statistics import quantiles

from cellcache_loadgen.benchmarks.peers.process import Server, cpu_seconds, on_processor, resident_bytes
from cellcache_loadgen.benchmarks.scale_cells import running_controller, simulated_cells
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value, require_package
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate

_SIMULATED_CELLS = (9, 90, 900)
_POOL_OBJECTS = 9000
_LIVE_CELLS = (10, 1000)
_REPORT_ROWS = 10
_CONNECTIONS = 16


def run(settings: RunSettings) -> Findings:
    require_package("psutil")
    findings = Findings("Scale")
    _simulator(settings, findings)
    _controller(settings, findings)
    settings.progress(f"{_LIVE_CELLS[-1]:,} cells in real time")
    with running_controller(heartbeat_seconds=1) as (server, token), on_processor("client"):
        findings.figures |= asyncio.run(_in_real_time(server, token, 2 if settings.quick else 10))
    name, worst = min(findings.ratios.items(), key=lambda item: item[1])
    findings.summary = (
        f"With a hundred times the cells, a request takes at most {1 / worst:.2f} times the work ({name}). "
        f"{_LIVE_CELLS[-1]:,} cells keep the controller {findings.figures['controller_busy']:.0%} busy."
    )
    findings.notes += [
        "A ratio is the processor time per request with few cells over that with many: 1 is flat.",
        f"The simulator runs one seeded trace on pools of {_POOL_OBJECTS:,} objects in all. Set-up counts.",
        "The controller is a real process on one processor, with SQLite. Its cells are stand-ins that hold "
        f"nothing. In real time each sends a heartbeat and a report of {_REPORT_ROWS} requests every second.",
    ]
    return findings


def _simulator(settings: RunSettings, findings: Findings) -> None:
    requests = 20_000 if settings.quick else 200_000
    trace = generate(requests=requests, users=requests // 20, objects=2 * _POOL_OBJECTS, seed=1)
    rows = []
    for strategy in ("hash", "adaptive"):
        simulate(trace.take(slice(100)), Scenario(capacity=Capacity(1, True), strategy=strategy, train=0))
        costs = []
        for cells in _SIMULATED_CELLS:
            settings.progress(f"simulating {strategy} on {cells} cells")
            capacity = Capacity(_POOL_OBJECTS // cells, objects=True)
            began = time.process_time()
            result = simulate(trace, Scenario(capacity=capacity, cells=cells, strategy=strategy, train=0))
            costs.append((time.process_time() - began) / requests * 1e6)
            rows.append((strategy, cells, round(costs[-1], 1), result.gdr))
        findings.ratios[f"{strategy}_{_SIMULATED_CELLS[-1]}_vs_{_SIMULATED_CELLS[0]}_cells"] = (
            costs[0] / costs[-1]
        )
    findings.tables.append(
        Table("Simulator", ["Strategy", "Cells", "µs a request", Column("GDR", "share")], rows)
    )


def _controller(settings: RunSettings, findings: Findings) -> None:
    costs = {}
    for cells in _LIVE_CELLS:
        settings.progress(f"a controller with {cells:,} cells")
        # Slow heartbeats, so that no cell falls silent while another kind of request is timed.
        with running_controller(heartbeat_seconds=60) as (server, token), on_processor("client"):
            costs[cells] = asyncio.run(_costs(server, token, cells, 1000 if settings.quick else 5000))
    few, many = _LIVE_CELLS
    for kind in costs[few]:
        findings.ratios[f"{kind}_{many}_vs_{few}_cells"] = costs[few][kind] / costs[many][kind]
    columns = ["Cells", *(f"µs a {kind.replace('_', ' ')}" for kind in costs[few])]
    rows = [(cells, *(round(cost, 1) for cost in costs[cells].values())) for cells in _LIVE_CELLS]
    findings.tables.append(Table("Controller", columns, rows))


async def _costs(server: Server, token: str, count: int, calls: int) -> dict[str, float]:
    """The controller's processor time for each kind of request, in microseconds."""

    async def cost(call: Callable[[int], Awaitable[None]], times: int) -> float:
        turns, began = iter(range(times)), cpu_seconds([server.pid])

        async def connection() -> None:
            for turn in turns:
                await call(turn)

        await asyncio.gather(*(connection() for _ in range(_CONNECTIONS)))
        return (cpu_seconds([server.pid]) - began) / times * 1e6

    async with simulated_cells(count, server.url, token) as cells:
        await cost(cells.beat, count)
        await cells.settled()
        return {
            "heartbeat": await cost(cells.beat, calls),
            "redirect": await cost(lambda _: cells.watch(), 4 * calls),
            "reported_request": await cost(partial(cells.report, rows=_REPORT_ROWS), calls // 2)
            / _REPORT_ROWS,
        }


async def _in_real_time(server: Server, token: str, seconds: int) -> dict[str, Value]:
    count = _LIVE_CELLS[-1]
    delays: list[float] = []
    reported: list[int] = []
    joined = asyncio.Event()

    async def every_second(turn: int, work: Callable[[int, float], Awaitable[None]]) -> None:
        due = time.monotonic() + turn / count
        while True:
            await asyncio.sleep(due - time.monotonic())
            await work(turn, due)
            due = max(due + 1, time.monotonic())

    async def beat(turn: int, due: float) -> None:
        await cells.beat(turn)
        delays.append(time.monotonic() - due)

    async def report(turn: int, _: float) -> None:
        if joined.is_set():
            await cells.report(turn, _REPORT_ROWS)
            reported.append(_REPORT_ROWS)

    async with simulated_cells(count, server.url, token) as cells:
        await cells.health()
        began = time.monotonic()
        lives = asyncio.gather(
            *(every_second(turn, work) for turn in range(count) for work in (beat, report))
        )
        try:
            await cells.settled()
            joined.set()
            delays.clear()
            start, busy, live = time.monotonic(), cpu_seconds([server.pid]), count
            while time.monotonic() - start < seconds:
                if (await asyncio.wait([lives], timeout=0.25))[0]:
                    lives.result()
                live = min(live, (await cells.health())["live_cells"])
            elapsed = time.monotonic() - start
            return {
                "seconds_to_join": round(start - began, 1),
                "heartbeats_a_second": round(len(delays) / elapsed),
                "reported_requests_a_second": round(sum(reported) / elapsed),
                "heartbeat_p99_ms": round(quantiles(delays, n=100)[-1] * 1000, 1),
                "fewest_live_cells": live,
                "controller_busy": round((cpu_seconds([server.pid]) - busy) / elapsed, 2),
                "controller_resident_bytes": resident_bytes(server.pid),
            }
        finally:
            lives.cancel()
            await asyncio.gather(lives, return_exceptions=True)
