"""Whether work per request stays flat as cells are added: in the simulator, and at a live controller."""

import time
from contextlib import ExitStack

import uvloop

from cellcache_loadgen.benchmarks.peers.process import on_processor
from cellcache_loadgen.benchmarks.scale_cells import BUSY_REPORT_ROWS, REPORT_ROWS, running_controller
from cellcache_loadgen.benchmarks.scale_costs import costs
from cellcache_loadgen.benchmarks.scale_load import in_real_time
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, require_package
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import Trace, generate

_SIMULATED_CELLS = (9, 90, 900)
_POOL_OBJECTS = 9000
_FEW, _MANY = 10, 1000
_HISTORY_ROWS = 50_000
"""Lower than the default, so that the run in real time pays for expiry too."""
_COLUMNS = {
    "heartbeat": "µs a heartbeat",
    "redirect": "µs a redirect",
    "reported_request": f"µs a request in reports of {REPORT_ROWS}",
    "busy_reported_request": f"µs a request in reports of {BUSY_REPORT_ROWS}",
    "first_redirect": "µs an object's first redirect",
    "charter": "µs a charter",
}
_NOT_PER_REQUEST = ("first_redirect", "charter")


def run(settings: RunSettings) -> Findings:
    require_package("psutil")
    findings = Findings("Scale")
    _simulator(settings, findings)
    _controller_costs(settings, findings)
    _controller_in_real_time(settings, findings)
    name, worst = min(findings.ratios.items(), key=lambda item: item[1])
    findings.summary = (
        f"With a hundred times the cells, a request takes at most {1 / worst:.2f} times the work ({name}). "
        f"{_MANY:,} cells keep the controller {findings.figures['controller_busy']:.0%} busy."
    )
    findings.notes += [
        "A ratio is the processor time per request with few cells over that with many: 1 is flat. "
        "Two costs have none, since they grow with the pool and are paid once: an object's first redirect "
        "ranks the cells for it, and a charter lists the cell's group.",
        f"The simulator runs one seeded trace on pools of {_POOL_OBJECTS:,} objects in all. Set-up counts.",
        "The controller is a real process on one processor, with SQLite. Its cells are stand-ins that hold "
        f"nothing. In real time each sends a heartbeat and a report of {REPORT_ROWS} requests every second, "
        f"and the history keeps {_HISTORY_ROWS:,}. --full adds a replan under that load.",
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
            whole, warm, gdr = _timed(
                trace, Scenario(capacity=capacity, cells=cells, strategy=strategy, train=0)
            )
            costs.append(whole)
            rows.append((strategy, cells, round(whole, 1), round(warm, 1), gdr))
        findings.ratios[f"{strategy}_{_SIMULATED_CELLS[-1]}_vs_{_SIMULATED_CELLS[0]}_cells"] = (
            costs[0] / costs[-1]
        )
    columns: list[Column | str] = ["Strategy", "Cells", "µs a request", "In the second half"]
    findings.tables.append(Table("Simulator", [*columns, Column("GDR", "share")], rows))


def _timed(trace: Trace, scenario: Scenario) -> tuple[float, float, float | None]:
    """Microseconds a request over the whole run and over its second half, and the GDR."""
    moments = [(0.0, time.process_time())]
    result = simulate(trace, scenario, lambda done: moments.append((done, time.process_time())))
    half, halfway = next(moment for moment in moments if moment[0] >= 0.5)
    whole, warm = time.process_time() - moments[0][1], (moments[-1][1] - halfway) / (1 - half)
    return whole / len(trace) * 1e6, warm / len(trace) * 1e6, result.gdr


def _controller_costs(settings: RunSettings, findings: Findings) -> None:
    settings.progress(f"controllers with {_FEW} and {_MANY:,} cells")
    with ExitStack() as stack:
        # Slow heartbeats, so that no cell falls silent while another kind of request is timed.
        controllers = {
            n: stack.enter_context(running_controller(heartbeat_seconds=60)) for n in (_FEW, _MANY)
        }
        with on_processor("client"):
            cost = uvloop.run(costs(controllers, rounds=2 if settings.quick else 12))
    for kind in _COLUMNS:
        if kind not in _NOT_PER_REQUEST:
            findings.ratios[f"{kind}_{_MANY}_vs_{_FEW}_cells"] = cost[_FEW][kind] / cost[_MANY][kind]
    rows = [(cells, *(round(cost[cells][kind], 1) for kind in _COLUMNS)) for cells in cost]
    findings.tables.append(Table("Controller", ["Cells", *_COLUMNS.values()], rows))


def _controller_in_real_time(settings: RunSettings, findings: Findings) -> None:
    settings.progress(f"{_MANY:,} cells in real time")
    seconds = 3 if settings.quick else 30
    with running_controller(history_rows=_HISTORY_ROWS) as controller, on_processor("client"):
        findings.figures |= uvloop.run(in_real_time(controller, _MANY, seconds, replan=settings.full))
