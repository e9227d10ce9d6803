"""One simulation, from a trace to its result."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from cellcache.eviction import make_policy
from cellcache.planning import Plan
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.simulation.cells import Cells
from cellcache_loadgen.simulation.future import Future
from cellcache_loadgen.simulation.scenario import Scenario, ScenarioError
from cellcache_loadgen.simulation.schedule import Batch, Loss, Mark, Step, schedule
from cellcache_loadgen.traces import Trace


def simulate(
    trace: Trace, scenario: Scenario, progress: Callable[[float], None] | None = None, *, by_row: bool = False
) -> Result:
    """Plan from the training rows, warm the cells with them, and count the rest.

    `progress` is told the share of the rows that is done. `by_row` fills the result's `fetched`.
    """
    clairvoyant = scenario.options.policy == "belady"
    if scenario.options.policy and not clairvoyant:
        make_policy(scenario.options.policy)  # a wrong name should fail before the planning, not after
    trace, training_rows = rows_to_run(trace, scenario)
    keys = trace.keys(scenario.object_size)
    catalogue = Catalogue(keys, trace.object_sizes(scenario.object_size))

    scheduled = schedule(trace, training_rows, keys, scenario)
    plan = next(scheduled)
    assert isinstance(plan, Plan)
    steps: Iterable[Step] = list(scheduled) if clairvoyant else scheduled
    future = Future(plan, steps, catalogue) if clairvoyant else None
    cells = Cells(plan, catalogue, scenario.disk_overhead, future)

    details = _describe(scenario, plan)
    totals: list[tuple[int, int, int]] = []
    fetched = np.zeros(len(trace), np.int64)
    done = refused = 0
    for step in steps:
        preloaded = cells.preload_bytes
        match step:
            case Batch():
                fetched[step.rows] += cells.serve(step.objects, step.readers, step.spans)
                refused += step.refused
                done += len(step.objects) + step.refused
                if progress:
                    progress(done / len(trace))
            case Mark(rows):
                if not rows:
                    details["warm_up_preload_bytes"] = cells.preload_bytes
                    cells.reset_counters()
                    refused = 0
                totals.append((rows, cells.misses, cells.origin_bytes))
            case Loss(cell):
                cells.lose(cell)
                details["lost"] = {"cell": cell, "after_requests": cells.requests + refused}
            case Plan():
                cells.follow(step)
                details["plans"] += 1
        if cells.preload_bytes > preloaded:
            fetched[done] += cells.preload_bytes - preloaded

    by_cell = cells.sent()
    sent = {site.id: by_cell[site.id] for site in scenario.all_sites()}
    return Result(
        requests=cells.requests + refused,
        errors=refused,
        misses=cells.misses,
        served_bytes=cells.served_bytes,
        origin_bytes=cells.origin_bytes,
        peer_bytes=sum(sent.values()) - cells.served_bytes,
        cell_bytes=sent,
        fetched=fetched[training_rows:] if by_row else None,
        details={**details, "preload_bytes": cells.preload_bytes, "timeline": _timeline(totals)},
    )


def rows_to_run(trace: Trace, scenario: Scenario) -> tuple[Trace, int]:
    """The rows to run, and how many of them train."""
    if scenario.capacity.objects:
        trace = trace.with_size(scenario.object_size)
    training, counted = trace.split(scenario.train, scenario.top)
    if not len(counted):
        raise ScenarioError("no request is left to count; lower --train, raise --top or use a longer trace")
    if scenario.top is not None:
        trace = trace.take(np.isin(trace.object, (training if len(training) else counted).object))
    return trace, len(training)


def _describe(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    return {
        "strategy": plan.strategy,
        "policy": plan.rules.policy,
        "cells": len(plan.sites),
        "capacity_bytes": scenario.capacity.in_bytes(scenario.object_size),
        "plans": 1,
    }


def _timeline(totals: list[tuple[int, int, int]]) -> list[dict[str, float]]:
    """Each window's GDR and backhaul, and the counted requests up to its end."""
    return [
        {"requests": rows, "gdr": (misses - missed) / (rows - start), "origin_bytes": fetched - before}
        for (start, missed, before), (rows, misses, fetched) in pairwise(totals)
    ]
