"""Plan and route a trace. Neither depends on what the cells hold, so this can run ahead of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellcache.planning import Plan, Router, Surroundings, make_plan
from cellcache.planning.history import Indices
from cellcache_loadgen.places.standing import with_presence
from cellcache_loadgen.simulation.routing import Routing
from cellcache_loadgen.simulation.scenario import Scenario
from cellcache_loadgen.simulation.viewing import Numbers, Spans, spans_of
from cellcache_loadgen.traces import Trace

WINDOWS = 40
"""The points of a result's timeline."""
_BATCH = 1 << 16


class Batch(NamedTuple):
    """Requests, each with the cell that it was sent to."""

    objects: Indices
    readers: list[str]
    spans: Spans | None
    rows: Numbers
    """Where the requests stand in the trace."""
    refused: int
    """Further requests, from users whom no cell covers."""


class Loss(NamedTuple):
    """A cell is lost."""

    cell: str


class Mark(NamedTuple):
    """So many of the counted rows are done. The first mark, 0, ends the warm-up."""

    rows: int


Step = Plan | Batch | Loss | Mark


def schedule(trace: Trace, training_rows: int, keys: Sequence[str], scenario: Scenario) -> Iterator[Step]:
    """All that happens to the cells, in order. The first step is a plan."""
    sites = scenario.all_sites()
    trace = with_presence(trace, scenario.surroundings.presence, scenario.options.presence_seconds)
    history = trace.history(scenario.object_size, keys)

    def plan_until(row: int, previous: Plan | None) -> Plan:
        surroundings = _known_at(scenario.surroundings or history.surroundings, trace.time[row])
        known = replace(history.take(slice(row)), surroundings=surroundings)
        return make_plan(scenario.strategy, known, sites, scenario.options, previous)

    plan = plan_until(training_rows, None)
    router, down = Router(plan), []
    yield plan

    counted = len(trace) - training_rows
    marks = {training_rows + counted * window // WINDOWS for window in range(WINDOWS + 1)}
    replans = _replan_rows(trace, training_rows, scenario.replan_seconds)
    losses = set() if scenario.fail_at is None else {training_rows + int(counted * scenario.fail_at)}
    spans = spans_of(trace, scenario.object_size)
    start, routing = 0, Routing(trace, keys)
    for row in sorted({*marks, *replans, *losses, *range(0, len(trace), _BATCH)}):
        served, readers = routing.route(router, start, row)
        refused = row - start - len(served)
        yield Batch(trace.object[served], readers, spans and spans.take(served), served, refused)
        start = row
        if row in marks:
            yield Mark(row - training_rows)
        if row in losses:
            down = [scenario.fail_cell or sites[0].id]
            router.set_down(down)
            yield Loss(down[0])
        if row in replans:
            plan = plan_until(row, plan)
            router = Router(plan, router)
            router.set_down(down)
            yield plan


def _known_at(surroundings: Surroundings, time: float) -> Surroundings:
    """A plan must not see where users will be."""
    if not surroundings.presence:
        return surroundings
    return replace(surroundings, presence=[seen for seen in surroundings.presence if seen.time <= time])


def _replan_rows(trace: Trace, first: int, seconds: float | None) -> set[int]:
    """The first row of each period after the first. Periods without requests need no plan."""
    if seconds is None:
        return set()
    periods = (trace.time[first:] - trace.time[first]) // seconds
    return set((first + 1 + np.flatnonzero(np.diff(periods))).tolist())
