"""Which simulations to run, and what to choose when the trace is all there is to go by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from typing import NamedTuple

import numpy as np

from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.planning.strategies import find_strategy
from cellcache.sizes import KIB
from cellcache_loadgen.simulation import Capacity, Scenario, ScenarioError
from cellcache_loadgen.traces import Trace

SEPARATE = "separate caches"
HASHED = "hashed pool"
BASELINES = {SEPARATE: "random", HASHED: "hash"}
"""What operators run today, and the strategy that stands for each."""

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


@dataclass(frozen=True)
class Sweep:
    """Every name at every capacity and number of cells."""

    base: Scenario
    """What the simulations have in common. Its cells and capacity are those that the answer is given for."""
    strategies: Sequence[str]
    capacities: Sequence[Capacity]
    """In rising order, and all of one kind."""
    cell_counts: Sequence[int]
    boundless: Capacity
    """With this, no cell evicts. It shows what space beyond the sweep could still save."""

    @property
    def subject(self) -> str:
        """What the answer is about: the first strategy, whether or not it wins."""
        return self.strategies[0] if self.strategies else HASHED

    @property
    def names(self) -> list[str]:
        return [*self.strategies, *BASELINES]

    def scenarios(self) -> dict[Point, Scenario]:
        """The whole grid, the subject in boundless cells, and for each name a run in which a cell is lost."""
        points = [Point(*values) for values in product(self.names, self.cell_counts, self.capacities)]
        points.append(Point(self.subject, self.base.cells, self.boundless))
        if self.base.cells > 1:
            points += [Point(name, self.base.cells, self.base.capacity, loss=True) for name in self.names]
        return {point: self._scenario(point) for point in points}

    def _scenario(self, point: Point) -> Scenario:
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
) -> Sweep:
    """Fill in what was not chosen. The answer is for the first cell count and the middle capacity."""
    for strategy in strategies:
        find_strategy(strategy)
    chosen = list(dict.fromkeys(strategies or DEFAULT_STRATEGIES))
    if base.options == _baseline_options(base):
        chosen = [strategy for strategy in chosen if strategy not in BASELINES.values()]
    if len({capacity.objects for capacity in capacities}) > 1:
        raise ScenarioError("--capacity mixes numbers of objects with sizes; give all a unit, or none")
    usual_cells = len(base.sites) or len(trace.cells) or base.cells
    base = replace(base, cells=cell_counts[0] if cell_counts else usual_cells)
    in_objects = capacities[0].objects if capacities else trace.sizes is None
    content = _content(trace, base, in_objects)
    ordered = sorted(set(capacities)) or _ladder(content * _HEADROOM / base.cells, in_objects)
    boundless = max(Capacity(content * _BOUNDLESS, in_objects), ordered[-1])
    base = replace(base, capacity=ordered[(len(ordered) - 1) // 2])
    return Sweep(base, chosen, ordered, sorted({base.cells, *cell_counts}), boundless)


def _baseline_options(base: Scenario) -> Options:
    """With `--cooperate` or `--policy` a baseline would no longer be what its name says."""
    return Options(seed=base.options.seed, strict_range=base.options.strict_range)


def _content(trace: Trace, base: Scenario, in_objects: bool) -> int:
    """The number, or the bytes, of the objects that are asked for."""
    asked = np.union1d(*(part.object for part in trace.split(base.train, base.top)))
    return len(asked) if in_objects else int(trace.object_sizes(base.object_size)[asked].sum())


def _ladder(top: float, in_objects: bool) -> list[Capacity]:
    """Round capacities, each about twice the last, up to the first that reaches `top`."""
    if in_objects:
        rungs = (digit * 10**power for power in count() for digit in (1, 2, 5))
    else:
        rungs = (KIB << power for power in count())
    ladder = [next(rungs)]
    while ladder[-1] < top:
        ladder.append(next(rungs))
    return [Capacity(amount, in_objects) for amount in ladder[-_CAPACITIES:]]
