"""The strategy as the registry knows it. A process that only routes loads no solver."""

from collections.abc import Sequence

from cellcache.http.keys import title_of
from cellcache.placement import Group
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.steering import Explanation, Reach, Steering


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """Separate caches, each preloading the top objects of one cluster."""
    bare = Draft(rules=options.rules("whole", "decayed"), groups=tuple((site.id,) for site in sites))
    if not len(history) or not sites:
        return bare
    from cellcache.planning.fractions.planner import stock

    return stock(bare, history, sites, options, previous)


class FractionsSteering(Steering):
    """To the nearest cell in range that has the object, and failing that to the nearest."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._turn = 0
        self._holders: dict[str, list[str]] = {}
        for cell, keys in plan.preloads.items():
            for key in keys:
                self._holders.setdefault(key, []).append(cell)
        self._held = {cell: frozenset(keys) for cell, keys in plan.preloads.items()}

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._all = Group({site.id: site.capacity for site in sites})

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        if reach is not None:
            return next((cell for cell in reach if key in self._held.get(cell, ())), reach[0])
        own = self._planned(user)
        if own in self.up and key in self._held.get(own, ()):
            return own
        holders = self._holders.get(key, ())
        for _ in holders:
            self._turn += 1
            if (cell := holders[self._turn % len(holders)]) in self.up:
                return cell
        # Every cell is in reach, so what nobody preloads need be fetched by one only.
        return self._all.home(title_of(key))

    def explain(self, user: str) -> Explanation:
        rule = "Each request goes to the nearest cell in range that holds the object."
        assignment = self.plan.assignments.get(user)
        if assignment is None or assignment.cluster is None:
            return Explanation(cell=None, reason=f"The user is in no cluster yet. {rule}")
        fraction = self.plan.state["fractions"][assignment.cluster]
        share = f"The user's cluster earns {fraction:.1%} of the cells"
        if assignment.cell not in self.up:
            return Explanation(cell=None, reason=f"{share}, and no cell that is up serves it. {rule}")
        reason = f"{share}, and {assignment.cell} holds its top objects. {rule}"
        return Explanation(cell=assignment.cell, reason=reason)

    def _planned(self, user: str | None) -> str:
        assignment = self.plan.assignments.get(user) if user else None
        return (assignment and assignment.cell) or ""
