"""The default strategy: one coded pool, and each request sent to a cell that suits it and has room."""

from collections.abc import Sequence
from typing import Self

from cellcache.placement import Group, block_id
from cellcache.planning import random
from cellcache.planning.groups import one_pool
from cellcache.planning.history import History
from cellcache.planning.loads import WINDOW, Loads
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.steering import Explanation, Reach, Steering
from cellcache.planning.taste.audiences import Audiences, find_audiences
from cellcache.planning.taste.steering import TasteSteering

CROWD = WINDOW // 2
"""An object with more of the window's requests than this is spread, one cell for each so many."""


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """The plan only says whose taste each cell serves. What a cell holds, the pool decides as it runs."""
    if options.steering == "random":
        audiences = Audiences(random.plan(history, sites, options, previous).assignments)
    else:
        audiences = find_audiences(history, sites, options, previous)
    return audiences.draft(options.rules("pooled", "decayed"), one_pool(sites))


class AdaptiveSteering(Steering):
    """Tries the object's home, then the user's own cell, then any cell; each only while it has room."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._by_object = plan.options.steering == "full"
        self._own: Steering = (random.RandomSteering if plan.options.steering == "random" else TasteSteering)(
            plan
        )

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._own.use(sites)
        self._loads = Loads(sites, self.plan.options.load_bound)
        self._pool = Group({site.id: site.capacity for site in sites})

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        block = block_id(key, 0)
        cell = (self._by_object and self._holder(block, reach)) or self._for_user(user, key, reach)
        self._loads.add(cell, block)
        return cell

    def explain(self, user: str) -> Explanation:
        return self._own.explain(user)

    def forget(self, user: str) -> None:
        self._own.forget(user)

    def inherit(self, earlier: Self) -> None:
        if type(earlier._own) is type(self._own):
            self._own.inherit(earlier._own)

    def _holder(self, block: int, reach: Reach) -> str | None:
        cell = self._pool.ranking(block)[0]
        return cell if self._loads.has_room(cell) and (reach is None or cell in reach) else None

    def _for_user(self, user: str | None, key: str, reach: Reach) -> str:
        cell = self._own.choose(user, key, reach, None)
        if self._loads.has_room(cell):
            return cell
        return self._loads.next_with_room() if reach is None else self._loads.emptiest(reach)
