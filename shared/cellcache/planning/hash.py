"""What operators of nginx and Varnish run: each object has one cell, and its requests go there."""

from collections.abc import Sequence

from cellcache.placement import group_of
from cellcache.planning.groups import one_pool
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.steering import Explanation, Reach, Steering


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """One pool, so that a cell asked for another's object gets it from there."""
    return Draft(rules=options.rules("hashed", "lru"), groups=one_pool(sites))


class HashSteering(Steering):
    """A user who is out of the home's range goes to the nearest cell."""

    by_key_alone = True

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._pool = group_of(
            {site.id: site.capacity for site in sites}, self.plan.options.width, by_object=True
        )

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        home = self._pool.home(key)
        return home if reach is None or home in reach else reach[0]

    def explain(self, user: str) -> Explanation:
        return Explanation(cell=None, reason="The object asked for chooses the cell, whoever asks.")
