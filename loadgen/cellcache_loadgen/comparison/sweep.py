"""Which simulations to run, and what to choose when the trace is all there is to go by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.planning.strategies import find_strategy
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.comparison import hardware, sampling
from cellcache_loadgen.comparison.traffic import Traffic
from cellcache_loadgen.simulation import Capacity, Scenario, ScenarioError
from cellcache_loadgen.simulation.run import rows_to_run
from cellcache_loadgen.traces import Trace

SEPARATE = "separate caches"
HASHED = "hashed pool"
BASELINES = {SEPARATE: "random", HASHED: "hash"}
"""What operators run today, and the strategy that is nearest to each. `nginx.py` simulates the second."""

DEFAULT_STRATEGIES = (DEFAULT_STRATEGY, "preference")
LOSS_AT = 0.5
_CAPACITIES = 7
_HEADROOM = 1.5
"""Over the size of all objects, for redundancy and uneven shares."""
_BOUNDLESS = 4
"""Times the size of all objects: more than a cell can fill with blocks, fragments and copies."""


class Point(NamedTuple):
    """One simulation of a sweep."""

    name: str
    """A strategy, or one of `BASELINES`."""
    cells: int
    capacity: Capacity
    loss: bool = False


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Every name at every capacity and number of cells, and the hardware to choose from."""

    base: Scenario
    """What the simulations have in common. Its cells and capacity are those that the answer is given for."""
    strategies: Sequence[str]
    capacities: Sequence[Capacity]
    """In rising order, and all of one kind."""
    cell_counts: Sequence[int]
    boundless: Capacity
    """With this, no cell evicts. It shows what space beyond the sweep could still save."""
    traffic: Traffic
    content: int
    """The number, or the bytes, of the objects that are asked for."""
    timed: bool
    link: int | None
    """The backhaul's rate, in bytes a second."""
    boxes: int
    """In the pool for which a disk is chosen."""
    capacity_given: bool
    """If not, the answer moves to the recommended disk once that is known."""
    sized: bool
    """Whether bytes are real. If objects are only counted, no hardware is recommended."""

    @property
    def subject(self) -> str:
        """What the answer is about: the first strategy, whether or not it wins."""
        return self.strategies[0]

    @property
    def names(self) -> list[str]:
        return [*self.strategies, *BASELINES]

    def disks(self, boxes: int) -> list[Capacity]:
        """Those worth trying in so many boxes."""
        return hardware.disks_up_to(self.content * _HEADROOM / boxes)

    def hardware_points(self) -> list[Point]:
        """The subject and the hashed pool with each disk, and one nginx alone."""
        if not self.sized:
            return []
        pools = product((self.subject, HASHED), [self.boxes], [*self.disks(self.boxes), self.boundless])
        return [Point(*values) for values in pools] + [Point(HASHED, 1, disk) for disk in self.disks(1)]

    def answering_for(self, capacity: Capacity) -> "Sweep":
        capacities = sorted({*self.capacities, capacity})
        return replace(self, base=replace(self.base, capacity=capacity), capacities=capacities)

    def points(self) -> list[Point]:
        """The whole grid, the subject in boundless cells, and for each name a run in which a cell is lost."""
        points = [Point(*values) for values in product(self.names, self.cell_counts, self.capacities)]
        points.append(Point(self.subject, self.base.cells, self.boundless))
        if self.base.cells > 1:
            points += [Point(name, self.base.cells, self.base.capacity, loss=True) for name in self.names]
        return points

    def scenario(self, point: Point) -> Scenario:
        room = {"capacity": point.capacity.in_bytes(self.base.object_size)}
        return replace(
            self.base,
            strategy=BASELINES.get(point.name, point.name),
            options=_baseline_options(self.base) if point.name in BASELINES else self.base.options,
            cells=point.cells,
            capacity=point.capacity,
            sites=[site.model_copy(update=room) for site in self.base.sites[: point.cells]],
            fail_at=LOSS_AT if point.loss else None,
        )


def sweep_for(
    trace: Trace,
    base: Scenario,
    strategies: Sequence[str] = (),
    capacities: Sequence[Capacity] = (),
    cell_counts: Sequence[int] = (),
    link: int | None = None,
) -> Sweep:
    """Fill in what was not chosen.

    The answer is for the first cell count and the middle capacity, or else for the recommended hardware.
    """
    for strategy in strategies:
        find_strategy(strategy)
    if len({capacity.objects for capacity in capacities}) > 1:
        raise ScenarioError("--capacity mixes numbers of objects with sizes; give all a unit, or none")
    in_objects = capacities[0].objects if capacities else trace.sizes is None
    sized = trace.sizes is not None and not in_objects
    if link is not None:
        _check_link_can_be_judged(trace, in_objects)

    rows, warm_up_rows = rows_to_run(trace, replace(base, capacity=Capacity(1, in_objects)))
    traffic = Traffic.of(rows, warm_up_rows, base.object_size)
    content, rewatched = _content(rows, base.object_size, in_objects)
    fixed = cell_counts[0] if cell_counts else len(base.sites) or len(trace.cells)
    peak = float(traffic.whole_rates.max()) if trace.timed else 0
    boxes = fixed or hardware.boxes_for(peak, rewatched)
    for cells in cell_counts:
        replace(base, cells=cells)  # refuses a number out of range
    base = replace(base, cells=fixed or (boxes if sized and not capacities else base.cells))
    ordered = sorted(set(capacities))
    ordered = (
        ordered or hardware.capacities_up_to(content * _HEADROOM / base.cells, in_objects)[-_CAPACITIES:]
    )
    # On a large log the second strategy would take half of the time, and the answer does not need it.
    large = max(len(rows), traffic.hour_bytes.sum() / BLOCK_SIZE) > sampling.BUDGET
    usual = DEFAULT_STRATEGIES[:1] if large else DEFAULT_STRATEGIES
    return Sweep(
        base=replace(base, capacity=ordered[(len(ordered) - 1) // 2]),
        strategies=list(dict.fromkeys(strategies or usual)),
        capacities=ordered,
        cell_counts=sorted({base.cells, *cell_counts}),
        boundless=max(Capacity(content * _BOUNDLESS, in_objects), ordered[-1]),
        traffic=traffic,
        content=content,
        timed=trace.timed,
        link=link,
        boxes=boxes,
        capacity_given=bool(capacities),
        sized=sized,
    )


def _check_link_can_be_judged(trace: Trace, in_objects: bool) -> None:
    if not trace.timed:
        raise ScenarioError("--backhaul needs times, and the trace has none; name them with --columns time=…")
    if trace.sizes is None:
        raise ScenarioError(
            "--backhaul needs sizes, and the trace has none; add one such as --object-size 4MB"
        )
    if in_objects:
        raise ScenarioError(
            "--backhaul needs bytes, and --capacity counts objects; give it a unit, as in 100GB"
        )


def _baseline_options(base: Scenario) -> Options:
    """With `--cooperate` or `--policy` a baseline would no longer be what its name says."""
    return Options(seed=base.options.seed, strict_range=base.options.strict_range)


def _content(trace: Trace, object_size: int, in_objects: bool) -> tuple[int, int]:
    """The number, or the bytes, of the objects that are asked for; and the bytes that are sent again."""
    requests = np.bincount(trace.object, minlength=len(trace.objects))
    if in_objects:
        return int(np.count_nonzero(requests)), 0
    sent = np.bincount(trace.object, trace.sent(object_size), len(requests))
    # A few ranges of a long film touch little of it: their bytes, and a block at each end.
    touched = np.minimum(trace.object_sizes(object_size), sent + 2 * BLOCK_SIZE * requests)
    return int(touched.sum()), int(np.clip(sent - touched, 0, touched).sum())
