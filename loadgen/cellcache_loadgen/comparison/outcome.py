"""A sweep's results, and the questions that they answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellcache_loadgen.comparison.estimate import Estimate
from cellcache_loadgen.comparison.sweep import Point, Sweep
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity

LITTLE_OF_BACKHAUL = 0.1
LITTLE_OF_SERVED = 0.01
"""A saving is little if it is under either share."""


@dataclass(frozen=True)
class Comparison:
    """The estimate for each point of a sweep."""

    sweep: Sweep
    estimates: Mapping[Point, Estimate]
    sample: float | None = None
    """The share of the objects that was simulated, unless the whole log was."""

    def point(
        self, name: str, capacity: Capacity | None = None, cells: int | None = None, loss: bool = False
    ) -> Point:
        """By default, for the cells and capacity that the answer is given for."""
        base = self.sweep.base
        return Point(name, cells or base.cells, capacity or base.capacity, loss)

    def at(
        self, name: str, capacity: Capacity | None = None, cells: int | None = None, loss: bool = False
    ) -> Result:
        return self.estimates[self.point(name, capacity, cells, loss)].result

    def backhaul(self, name: str, capacity: Capacity | None = None, cells: int | None = None) -> int:
        return self.at(name, capacity, cells).origin_bytes or 0

    @property
    def no_cache(self) -> Estimate:
        """Every byte that viewers were sent crosses the backhaul."""
        traffic = self.sweep.traffic
        served, requests = traffic.served_bytes, traffic.counted_rows
        result = Result(
            requests=requests, misses=requests, served_bytes=served, origin_bytes=served, peer_bytes=0
        )
        return Estimate(result, traffic.rates(traffic.counted_bytes))

    def saved(self, baseline: str) -> float | None:
        """The share of a baseline's backhaul that the subject does without. None if it had none to save."""
        theirs = self.backhaul(baseline)
        return 1 - self.backhaul(self.sweep.subject) / theirs if theirs else None

    def full_hours(self, estimate: Estimate) -> list[int]:
        """Those of the log's hours whose mean rate would fill the link."""
        link = self.sweep.link
        return [] if link is None else np.flatnonzero(estimate.rates >= link).tolist()

    @property
    def enough(self) -> Capacity | None:
        """The least capacity from which no larger saves more than a little, if the sweep reaches one."""
        return self.enough_of(self.sweep.capacities, self.sweep.base.cells)

    def enough_of(self, capacities: Sequence[Capacity], cells: int) -> Capacity | None:
        sweep = self.sweep
        backhauls = [self.backhaul(sweep.subject, room, cells) for room in (*capacities, sweep.boundless)]
        for index, capacity in enumerate(capacities):
            little = max(LITTLE_OF_BACKHAUL * backhauls[index], LITTLE_OF_SERVED * sweep.traffic.served_bytes)
            if backhauls[index] - min(backhauls[index:]) <= little:
                return capacity
        return None

    def rows(self, loss: bool = False) -> list[dict[str, Any]]:
        """The results as `simulate --json` prints them, each with its name and capacity."""
        sweep = self.sweep
        return [
            {
                "name": point.name,
                "capacity_objects": point.capacity.amount if point.capacity.objects else None,
                **self.estimates[point].result.to_json(),
                "origin_bytes_error": round(self.estimates[point].error_bytes),
            }
            for point in dict.fromkeys(sweep.points())
            if point.loss == loss and point.capacity in sweep.capacities
        ]
