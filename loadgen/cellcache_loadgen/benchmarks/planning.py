"""What planning costs each strategy at 100,000 users, how that grows, and what a route costs."""

import time
from typing import NamedTuple

from cellcache.planning import STRATEGIES, History, Plan, Router, Site, make_plan
from cellcache.sizes import GIB, MIB, format_size
from cellcache_loadgen.benchmarks.peak_memory import in_new_process, peak_bytes
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value
from cellcache_loadgen.traces import generate

CELLS = 9
MANY_CELLS = 900
BUDGET_SECONDS = 60
BUDGET_BYTES = 2 * GIB
BUDGET_GROWTH = 15
"""In time, for ten times the input."""
_ROUTES = 30_000


class _Cost(NamedTuple):
    small_seconds: float
    large_seconds: float
    peak_bytes: int
    route_microseconds: float
    many_cells_route_microseconds: float


def run(settings: RunSettings) -> Findings:
    users = 2_000 if settings.quick else 100_000
    settings.progress("Generating requests")
    small, large = _history(users // 10), _history(users)
    costs = {}
    for strategy in STRATEGIES:
        settings.progress(f"Planning with {strategy}")
        costs[strategy] = in_new_process(_measure, strategy, small, large)

    slowest = max(cost.large_seconds for cost in costs.values())
    peak = max(cost.peak_bytes for cost in costs.values())
    growth = max(cost.large_seconds / cost.small_seconds for cost in costs.values())
    columns: list[Column | str] = [
        "Strategy",
        f"Seconds, {users // 10:,} users",
        f"Seconds, {users:,} users",
        Column("Growth", "ratio"),
        Column("Peak memory", "bytes"),
        f"µs a route, {CELLS} cells",
        f"µs a route, {MANY_CELLS} cells",
    ]
    rows: list[list[Value]] = [
        [name, *cost[:2], cost.large_seconds / cost.small_seconds, *cost[2:]] for name, cost in costs.items()
    ]
    return Findings(
        title="Planning",
        summary=(
            f"Every strategy planned {users:,} users and {len(large):,} requests within {slowest:.1f} s and "
            f"{format_size(peak)}. Ten times the input took at most {growth:.1f} times as long."
        ),
        ratios={
            "time_vs_one_minute": BUDGET_SECONDS / slowest,
            "memory_vs_2_gib": BUDGET_BYTES / peak,
            "growth_vs_15_times": BUDGET_GROWTH / growth,
        },
        figures={"slowest_seconds": slowest, "peak_bytes": peak, "worst_growth": growth},
        tables=[Table("Cost by strategy", columns, rows)],
        notes=[
            "Each user makes ten requests on average, has a type, a position and friends, and is in one of "
            "twelve clusters. There is one object for every five users.",
            "Times are CPU seconds, after a first plan has loaded the libraries. Memory is the peak of the "
            "whole process, with its libraries and the history.",
            "Routes are timed on a second pass over the same requests, without positions.",
            "The ratios are against budgets: no other planner does this job.",
        ],
    )


def _history(users: int) -> History:
    trace = generate(users=users, requests=10 * users, objects=users // 5, clusters=12, cells=CELLS, ties=2)
    return trace.history()


def _sites(count: int) -> list[Site]:
    return [Site(id=f"cell-{number + 1}", capacity=64 * MIB) for number in range(count)]


def _measure(strategy: str, small: History, large: History) -> _Cost:
    make_plan(strategy, small.take(slice(200)), _sites(CELLS))
    plan, small_seconds = _timed_plan(strategy, small)
    _, large_seconds = _timed_plan(strategy, large)
    peak = peak_bytes()
    wide_plan = make_plan(strategy, small, _sites(MANY_CELLS))
    return _Cost(small_seconds, large_seconds, peak, _route_cost(plan, small), _route_cost(wide_plan, small))


def _timed_plan(strategy: str, history: History) -> tuple[Plan, float]:
    start = time.process_time()
    plan = make_plan(strategy, history, _sites(CELLS))
    return plan, time.process_time() - start


def _route_cost(plan: Plan, history: History) -> float:
    rows = zip(history.user[:_ROUTES].tolist(), history.object[:_ROUTES].tolist(), strict=True)
    requests = [(history.users[user], history.objects[key]) for user, key in rows]
    router = Router(plan)
    for _ in range(2):
        start = time.process_time()
        for user, key in requests:
            router.route(user, key)
    return (time.process_time() - start) / len(requests) * 1e6
