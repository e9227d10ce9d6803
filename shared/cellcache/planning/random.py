"""The papers' baseline: each user stays with a cell drawn at random."""

from collections.abc import Sequence
from random import Random
from typing import Self

from cellcache.planning.groups import form_groups
from cellcache.planning.history import History
from cellcache.planning.lottery import Lottery
from cellcache.planning.options import Options
from cellcache.planning.plan import Assignment, Draft, Plan, Site
from cellcache.planning.recent import RecentUsers
from cellcache.planning.steering import Explanation, Reach, Steering


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """Separate caches, or with `cooperate` groups of `group_size`."""
    size = options.group_size if options.cooperate else 1
    return Draft(
        rules=options.rules("shared" if options.cooperate else "whole", "lru"),
        groups=form_groups(sites, size, previous=previous),
        assignments=_assign(history.users, sites, options, previous) if sites else {},
    )


def _assign(
    users: Sequence[str], sites: Sequence[Site], options: Options, previous: Plan | None
) -> dict[str, Assignment]:
    """Users keep their cell, unless it has gone or a new draw gives them a cell that has just joined."""
    lottery = Lottery(sites, Random(f"plan {options.seed} {previous.requests if previous else 0}"))
    before = previous.assignments if previous else {}
    staying = {site.id for site in sites} & {site.id for site in (previous.sites if previous else ())}
    assignments = {}
    for user in users:
        drawn = lottery.draw()
        kept = before.get(user)
        if kept is None or drawn not in staying:
            kept = Assignment(drawn)
        assignments[user] = kept if kept.cell in staying else Assignment(drawn)
    return assignments


class RandomSteering(Steering):
    """A user whom the plan does not know gets a cell at the first request. One with no name, at each."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._random = Random(plan.options.seed)
        self._drawn: RecentUsers[tuple[str, str]] = RecentUsers()
        """A user's own cell, and the one that stands in while that is down or out of range."""

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._lottery = Lottery(sites, self._random)

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        if user is None:
            return self._lottery.draw(reach)
        usable = reach or self.up
        own, stand_in = self._drawn.recall(user) or (self._planned(user), None)
        for cell in (own, stand_in):
            if cell is not None and cell in usable:
                return cell
        cell = self._lottery.draw(reach)
        self._drawn.remember(user, (own or cell, cell))
        return cell

    def explain(self, user: str) -> Explanation:
        drawn = self._drawn.peek(user) or (self._planned(user), None)
        for cell in drawn:
            if cell in self.up:
                return Explanation(cell=cell, reason=f"{cell} was drawn at random for this user.", known=True)
        reason = "A cell will be drawn at random at the user's next request."
        return Explanation(cell=None, reason=reason, known=any(drawn))

    def forget(self, user: str) -> None:
        self._drawn.forget(user)

    def inherit(self, earlier: Self) -> None:
        self._random = earlier._random
        # With other cells, the plan's draws stand: they give a cell that has joined its share of users.
        if earlier.plan.sites == self.plan.sites:
            self._drawn = earlier._drawn

    def _planned(self, user: str) -> str | None:
        assignment = self.plan.assignments.get(user)
        return assignment.cell if assignment else None
