"""The strategy as the registry knows it. A process that only routes loads no solver."""

from collections.abc import Sequence
from random import Random
from typing import Self

from cellcache.placement import Group
from cellcache.planning.history import History
from cellcache.planning.lottery import Lottery
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.recent import RecentUsers
from cellcache.planning.steering import Explanation, Reach, Steering


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """Separate caches, each preloading for the next slot."""
    bare = Draft(
        rules=options.rules("whole", "decayed"),
        groups=tuple((site.id,) for site in sites),
        replan_seconds=options.slot_seconds,
    )
    if not len(history) or not sites:
        return bare
    from cellcache.planning.context.planner import stock

    return stock(bare, history, sites, options, previous)


class ContextSteering(Steering):
    """To the cell that the user stands in, or else was last seen in."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._random = Random(plan.options.seed)
        self._aliases: dict[str, str] = plan.state.get("aliases", {})
        self._seen: RecentUsers[str] = RecentUsers()
        """Since this plan was made."""
        self._seen_before: RecentUsers[str] = RecentUsers()
        """Under the last plan. Their reports may not have reached this one."""

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._lottery = Lottery(sites, self._random)
        self._all = Group({site.id: site.capacity for site in sites})

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        if at is not None:
            cell = self._cell_named(at)
            if reach is not None and cell not in reach:
                cell = reach[0]
        elif reach is not None:
            cell = reach[0]
        elif user is not None and (last := self._last_seen(user)) in self.up:
            cell = last
        else:
            cell = self._lottery.draw()
        if user is not None:
            self._seen.remember(user, cell)
        return cell

    def explain(self, user: str) -> Explanation:
        cell = self._last_seen(user)
        if cell not in self.up:
            reason = "The user will go to the cell that they stand in or, if that is not known, to any."
            return Explanation(cell=None, reason=reason, known=bool(cell))
        reason = f"The user goes to the cell that they stand in, and was last placed in {cell}."
        if facts := self.plan.user_state.get(user):
            if "type" in facts:
                reason += f" It preloads by the habits of their type, {facts['type']}."
            if "group" in facts:
                reason += " They act in a group of {group}, with {influence:.0%} of the influence.".format(
                    **facts
                )
        return Explanation(cell=cell, reason=reason, known=True)

    def forget(self, user: str) -> None:
        self._seen.forget(user)
        self._seen_before.forget(user)

    def inherit(self, earlier: Self) -> None:
        self._random, self._seen_before = earlier._random, earlier._seen

    def _cell_named(self, name: str) -> str:
        """Those who stand in a cell that is down, or unheard of, all go to one other."""
        cell = name if name in self.up else self._aliases.get(name)
        return cell if cell in self.up else self._all.home(name)

    def _last_seen(self, user: str) -> str:
        assignment = self.plan.assignments.get(user)
        return self._seen.peek(user) or (assignment and assignment.cell) or self._seen_before.peek(user) or ""
