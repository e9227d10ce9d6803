"""Routing by taste: known users go to their cell, new ones to the cell whose audience is most like them."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from math import hypot
from random import Random
from typing import NamedTuple, Self

from cellcache.http.keys import title_of
from cellcache.planning.lottery import Lottery
from cellcache.planning.plan import Plan, Site
from cellcache.planning.recent import RecentUsers
from cellcache.planning.steering import Explanation, Reach, Steering

_CELLS_A_TITLE = 4
"""Only the cells that ask for a title most are scored for it, so that a choice costs the same in any pool."""
_TITLES_A_USER = 12
"""After this many, a new user stays put until the next plan."""


class _Newcomer(NamedTuple):
    cell: str
    moves: int
    titles: tuple[str, ...]
    """Those asked for so far that some cell's profile has."""


class TasteSteering(Steering):
    """A user whose planned cell is down or out of range is treated as new for as long as that lasts."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._random = Random(plan.options.seed)
        self._newcomers: RecentUsers[_Newcomer] = RecentUsers()
        self._fans = _fans_by_title(plan)

    def use(self, sites: Sequence[Site]) -> None:
        super().use(sites)
        self._lottery = Lottery(sites, self._random)

    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        usable = reach or self.up
        if user is None:
            titles = [title_of(key)] if self.plan.options.see_request else []
            return self._most_alike(titles, usable) or self._lottery.draw(reach)
        assignment = self.plan.assignments.get(user)
        if assignment and assignment.cell and assignment.cell in usable:
            return assignment.cell
        return self._place_newcomer(user, title_of(key), reach)

    def explain(self, user: str) -> Explanation:
        assignment, newcomer = self.plan.assignments.get(user), self._newcomers.peek(user)
        if assignment and assignment.cluster is not None and assignment.cell in self.up:
            cluster = self.plan.clusters[assignment.cluster]
            if assignment.cluster < self.plan.figures["clusters"]:
                reason = f"This user asks like a cluster of {cluster.users}, which {assignment.cell} serves."
            else:
                reason = f"This user asks like no cluster, and {assignment.cell} had room."
            return Explanation(cell=assignment.cell, reason=reason)
        why = (
            f"The user's cell, {assignment.cell}, is down"
            if assignment
            else "The plan does not know this user"
        )
        if newcomer is None or newcomer.cell not in self.up:
            reason = f"{why}; their next requests will choose a cell."
            return Explanation(cell=None, reason=reason, known=newcomer is not None)
        shared = [title for title in newcomer.titles if title in self.plan.profiles.get(newcomer.cell, ())]
        how = f"its audience also asks for {', '.join(shared[:3])}" if shared else "it was drawn at random"
        return Explanation(
            cell=newcomer.cell, reason=f"{why}. They go to {newcomer.cell}: {how}.", known=True
        )

    def forget(self, user: str) -> None:
        self._newcomers.forget(user)

    def inherit(self, earlier: Self) -> None:
        self._random, self._newcomers = earlier._random, earlier._newcomers

    def _place_newcomer(self, user: str, title: str, reach: Reach) -> str:
        options, usable = self.plan.options, reach or self.up
        cell, moves, before = self._newcomers.recall(user) or (None, 0, ())
        telling = title in self._fans and title not in before and len(before) < _TITLES_A_USER
        titles = (*before, title) if telling else before
        evidence = titles if options.see_request else before
        if cell is None or cell not in usable:
            cell = self._most_alike(evidence, usable) or self._lottery.draw(reach)
        elif moves < options.reassignments and (telling or not options.see_request):
            better = self._most_alike(evidence, usable) or cell
            cell, moves = better, moves + (better != cell)
        self._newcomers.remember(user, _Newcomer(cell, moves, titles))
        return cell

    def _most_alike(self, titles: Iterable[str], usable: Container[str]) -> str | None:
        """The cell whose profile has the largest product with these titles. Equation 1 rises with that."""
        scores: dict[str, float] = {}
        for title in titles:
            for weight, cell in self._fans.get(title, ()):
                if cell in usable:
                    scores[cell] = scores.get(cell, 0.0) + weight
        return max(scores, key=scores.__getitem__, default=None)


def _fans_by_title(plan: Plan) -> dict[str, list[tuple[float, str]]]:
    """The cells that ask for each title most, with its weight in their profiles."""
    fans = defaultdict(list)
    for cell, profile in plan.profiles.items():
        length = hypot(*profile.values()) if plan.options.similarity == "cosine" else 1.0
        for title, share in profile.items():
            fans[title].append((share / length, cell))
    return {title: sorted(cells, reverse=True)[:_CELLS_A_TITLE] for title, cells in fans.items()}
