"""Consistent hashing with bounded loads (Mirrokni, Thorup and Zadimoghaddam), as in HAProxy, simulated."""

from collections.abc import Sequence
from dataclasses import replace

from cellcache.placement import Group, block_id
from cellcache.placement.titles import title_part
from cellcache.planning import (
    STRATEGIES,
    Draft,
    Explanation,
    History,
    Options,
    Plan,
    Site,
    Steering,
    Strategy,
)
from cellcache.planning.loads import Heat, Loads
from cellcache.planning.steering import Reach
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Scenario, simulate
from cellcache_loadgen.traces import Trace

_NAME = "bounded loads"


def bounded_loads(trace: Trace, scenario: Scenario) -> Result:
    """Separate S3-FIFO caches. A playback goes to the first in its title's ranking that has room."""
    STRATEGIES[_NAME] = Strategy("Hashing with bounded loads", _separate_caches, _FirstWithRoom)
    try:
        return simulate(trace, replace(scenario, strategy=_NAME))
    finally:
        del STRATEGIES[_NAME]


def _separate_caches(
    history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None
) -> Draft:
    return Draft(rules=options.rules("whole", "s3fifo"), groups=tuple((site.id,) for site in sites))


class _FirstWithRoom(Steering):
    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._ring = Group({site.id: site.capacity for site in sites}, len(sites), by_object=True)
        self._loads = Loads(sites, self.plan.options.load_bound)

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        ranking = self._ring.ranking(block_id(title_part(key).title, 0))
        return next(cell for cell in ranking if self._loads.add(cell, Heat(cell)))

    def explain(self, user: str) -> Explanation:
        return Explanation(cell=None, reason="The title chooses the cell, while that has room.")
