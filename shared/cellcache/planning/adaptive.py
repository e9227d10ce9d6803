"""The default strategy: one coded pool, and each request sent to a cell that suits it and has room."""

from collections.abc import Sequence
from math import log2
from random import Random
from statistics import median
from typing import Self

from cellcache.eviction.viewers import STRIDE
from cellcache.placement import block_id, group_under
from cellcache.planning import random
from cellcache.planning.groups import one_pool
from cellcache.planning.history import History
from cellcache.planning.loads import WINDOW, Heat, Loads
from cellcache.planning.lottery import Lottery
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.steering import Explanation, Reach, Steering
from cellcache.planning.taste.audiences import Audiences, find_audiences
from cellcache.planning.taste.steering import TasteSteering
from cellcache.sizes import BLOCK_SIZE

CROWD = WINDOW // 2
"""An object that alone takes half of a cell's fair share of the latest requests has a crowd."""
_CROWD_A_CELL = WINDOW // 4
_RUNS_A_CELL = 4
_MAX_RUN = 4096
_RUN_SLACK = 8
_COLD_OBJECTS = 1 << 16
"""Objects beyond those of the latest requests whose homes are remembered."""


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """The plan only says whose taste each cell serves. What a cell holds, the pool decides as it runs."""
    if options.steering == "random":
        audiences = Audiences(random.plan(history, sites, options, previous).assignments)
    else:
        audiences = find_audiences(history, sites, options, previous)
    rules = options.rules("runs", "decayed").model_copy(update={"run": _run_length(sites, previous)})
    return audiences.draft(rules, one_pool(sites))


def _run_length(sites: Sequence[Site], previous: Plan | None) -> int:
    """As long as leaves a cell room for many runs. A change moves most blocks, so it waits for a wide gap."""
    if not sites:
        return previous.rules.run if previous else _MAX_RUN
    fitting = min(_MAX_RUN, max(STRIDE, median(site.capacity for site in sites) / BLOCK_SIZE / _RUNS_A_CELL))
    kept = previous.rules.run if previous and previous.sites and previous.rules.placement == "runs" else 0
    if 1 / _RUN_SLACK < kept / fitting < _RUN_SLACK:
        return kept
    return 1 << int(log2(fitting))


class AdaptiveSteering(Steering):
    """Tries the object's home, then the user's own cell, then any cell; each only while it has room.

    The home holds a cold block whole, and is the one cell at which a warm block needs a copy.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._by_object = plan.options.steering == "full"
        own = random.RandomSteering if plan.options.steering == "random" else TasteSteering
        self._own: Steering = own(plan)
        self._random = Random(f"crowds {plan.options.seed}")

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._own.use(sites)
        self._loads = Loads(sites, self.plan.options.load_bound)
        self._heats: dict[int, Heat] = {}
        """By the hash of the key, which may be long."""
        self._pool = group_under({site.id: site.capacity for site in sites}, self.plan.rules)
        self._lottery = Lottery(sites, self._random)

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        heat, loads = self._heats.get(hash(key)) or self._follow(key), self._loads
        if heat.requests >= CROWD:
            cell: str | None = self._for_crowd(key, heat.requests, reach)
        else:
            cell = heat.home if self._by_object else None
        if cell is not None and (reach is None or cell in reach) and loads.add(cell, heat):
            return cell
        cell = self._own.choose(user, key, reach, at)
        if not loads.add(cell, heat):
            cell = loads.next_with_room() if reach is None else loads.emptiest(reach)
            loads.add(cell, heat, always=True)
        return cell

    def explain(self, user: str) -> Explanation:
        explanation = self._own.explain(user)
        if self._by_object:
            lead = "Each request goes to its object's home while that has room, and else by the user's taste."
            explanation.reason = f"{lead} {explanation.reason}"
        if explanation.cell is not None and not self._loads.has_room(explanation.cell):
            explanation.reason += " That cell is at its load bound, so others stand in for now."
        return explanation

    def forget(self, user: str) -> None:
        self._own.forget(user)

    def inherit(self, earlier: Self) -> None:
        if type(earlier._own) is type(self._own):
            self._own.inherit(earlier._own)

    def _follow(self, key: str) -> Heat:
        if len(self._heats) >= self._loads.length + _COLD_OBJECTS:
            self._heats = {name: heat for name, heat in self._heats.items() if heat.requests}
        heat = self._heats[hash(key)] = Heat(self._pool.home(key))
        return heat

    def _for_crowd(self, key: str, requests: int, reach: Reach) -> str:
        """A crowd is dealt out evenly, because loads count requests and its video may be far the largest."""
        spread = requests // _CROWD_A_CELL + 1
        if spread < self._pool.depth:
            # The ranking already favours large cells.
            return self._pool.ranking(block_id(key, 0))[int(self._random.random() * spread)]
        return self._lottery.draw(reach)
