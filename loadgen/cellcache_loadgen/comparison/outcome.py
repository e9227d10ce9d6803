"""A sweep's results, and the questions that they answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from cellcache_loadgen.comparison.sweep import HASHED, Point, Sweep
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

    @property
    def subject(self) -> str:
        """What the answer is about: the first strategy, whether or not it wins."""
        return self.sweep.strategies[0] if self.sweep.strategies else HASHED

    def backhaul(self, name: str, capacity: Capacity | None = None) -> int:
        return self.at(name, capacity).origin_bytes or 0

    def saved(self, baseline: str) -> float | None:
        """The share of a baseline's backhaul that the subject does without. None if it had none to save."""
        theirs = self.backhaul(baseline)
        return 1 - self.backhaul(self.subject) / theirs if theirs else None

    @property
    def enough(self) -> Capacity | None:
        """The least capacity from which no larger saves more than a little, if the sweep reaches one."""
        capacities = self.sweep.capacities
        backhauls = [self.backhaul(self.subject, capacity) for capacity in capacities]
        served = self.at(self.subject).served_bytes
        for index, (capacity, backhaul) in enumerate(zip(capacities[:-1], backhauls, strict=False)):
            if backhaul - min(backhauls[index:]) <= max(
                LITTLE_OF_BACKHAUL * backhaul, LITTLE_OF_SERVED * served
            ):
                return capacity
        return capacities[-1] if capacities[-1] >= self.sweep.holds_all else None

    def rows(self, loss: bool = False) -> list[dict[str, Any]]:
        """The results as `simulate --json` prints them, each with its name and capacity."""
        return [
            {
                "name": point.name,
                "capacity_objects": point.capacity.amount if point.capacity.objects else None,
                **result.to_json(),
            }
            for point, result in self.results.items()
            if point.loss == loss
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
