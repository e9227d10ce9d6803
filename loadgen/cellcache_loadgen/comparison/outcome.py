"""A sweep's results, and the questions that they answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from cellcache_loadgen.comparison.sweep import Point, Sweep
from cellcache_loadgen.comparison.workers import run_locally, run_on_dask
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity
from cellcache_loadgen.traces import Trace

LITTLE_OF_BACKHAUL = 0.1
LITTLE_OF_SERVED = 0.01
"""A saving is little if it is under either share."""


@dataclass(frozen=True)
class Comparison:
    """The result of each point of a sweep."""

    sweep: Sweep
    results: Mapping[Point, Result]

    def at(
        self, name: str, capacity: Capacity | None = None, cells: int | None = None, loss: bool = False
    ) -> Result:
        """One result; by default for the cells and capacity that the answer is given for."""
        base = self.sweep.base
        return self.results[Point(name, cells or base.cells, capacity or base.capacity, loss)]

    def backhaul(self, name: str, capacity: Capacity | None = None) -> int:
        return self.at(name, capacity).origin_bytes or 0

    def saved(self, baseline: str) -> float | None:
        """The share of a baseline's backhaul that the subject does without. None if it had none to save."""
        theirs = self.backhaul(baseline)
        return 1 - self.backhaul(self.sweep.subject) / theirs if theirs else None

    @property
    def enough(self) -> Capacity | None:
        """The least capacity from which no larger saves more than a little, if the sweep reaches one."""
        sweep = self.sweep
        backhauls = [self.backhaul(sweep.subject, room) for room in (*sweep.capacities, sweep.boundless)]
        served = self.at(sweep.subject).served_bytes
        for index, capacity in enumerate(sweep.capacities):
            little = max(LITTLE_OF_BACKHAUL * backhauls[index], LITTLE_OF_SERVED * served)
            if backhauls[index] - min(backhauls[index:]) <= little:
                return capacity
        return None

    def rows(self, loss: bool = False) -> list[dict[str, Any]]:
        """The results as `simulate --json` prints them, each with its name and capacity."""
        return [
            {
                "name": point.name,
                "capacity_objects": point.capacity.amount if point.capacity.objects else None,
                **result.to_json(),
            }
            for point, result in self.results.items()
            if point.loss == loss and point.capacity in self.sweep.capacities
        ]


def compare(
    trace: Trace,
    sweep: Sweep,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """Run a sweep. Where it runs makes no difference to the results."""
    points, scenarios = zip(*sweep.scenarios().items(), strict=True)
    runs = run_on_dask(trace, scenarios, scheduler) if scheduler else run_locally(trace, scenarios, jobs)
    results: dict[Point, Result] = {}
    progress(0, len(points))
    for point, result in zip(points, runs, strict=True):
        results[point] = result
        progress(len(results), len(points))
    return Comparison(sweep, results)
