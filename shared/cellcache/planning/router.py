"""Sends each request to a cell, by a plan. The controller and the simulator both route with this."""

from collections.abc import Iterable, Sequence
from math import isfinite

from cellcache.messages import Position
from cellcache.planning.coverage import Coverage
from cellcache.planning.errors import NoCell, OutOfRange, PlanningError
from cellcache.planning.plan import Plan
from cellcache.planning.steering import Explanation, Reach, Steering
from cellcache.planning.strategies import find_strategy

_NO_CELL = "no cell is up; start one with `cellcache serve cell`"
_MAX_KEYS = 1 << 17


class _ChoicesByKey(dict[str, str]):
    """What a steering that goes `by_key_alone` has said."""

    def __init__(self, steering: Steering) -> None:
        self._steering = steering

    def __missing__(self, key: str) -> str:
        if len(self) >= _MAX_KEYS:
            self.clear()
        return self.setdefault(key, self._steering.choose(None, key, None, None))


class Router:
    """The same requests in the same order get the same cells. Not for use from several threads."""

    def __init__(self, plan: Plan, previous: "Router | None" = None) -> None:
        """`previous` hands over the new users that it has seen, and is then spent."""
        # Assignments are copied because `forget` erases from them.
        self.plan = plan.model_copy(
            update={"assignments": dict(plan.assignments), "user_state": dict(plan.user_state)}
        )
        self._steering = find_strategy(plan.strategy).load_steering()(self.plan)
        if previous is not None and previous.plan.strategy == plan.strategy:
            self._steering.inherit(previous._steering)
        self._use(frozenset())

    def set_down(self, cells: Iterable[str]) -> None:
        """Send nobody to these cells until the next call. Cheap when nothing has changed."""
        if (down := frozenset(cells)) != self._down:
            self._use(down)

    def route(
        self, user: str | None, key: str, position: Position | None = None, at: str | None = None
    ) -> str:
        """The cell for one request. `at` is the cell that the user stands in, where that is known."""
        if not self._steering.up:
            raise NoCell(_NO_CELL)
        reach = None if position is None else self._reach(position)
        return self._steering.choose(user or None, key, reach, at)

    def route_all(self, users: Iterable[str | None], keys: Sequence[str]) -> list[str]:
        """What `route` would say to each of these requests, which have no position, in less time."""
        if keys and not self._steering.up:
            raise NoCell(_NO_CELL)
        if self._steering.by_key_alone:
            return list(map(self._by_key.__getitem__, keys))
        choose = self._steering.choose
        return [choose(user or None, key, None, None) for user, key in zip(users, keys, strict=True)]

    def reaches(self, cell: str, position: Position | None = None) -> bool:
        """Whether a viewer who was sent to a cell can stay with it: it is up, and in range."""
        reach = None if position is None else self._reach(position)
        return cell in (reach or self._steering.up)

    def explain(self, user: str) -> Explanation:
        """Where a user goes and why, range aside. Asking changes nothing."""
        if self._steering.up:
            explanation = self._steering.explain(user)
        else:
            explanation = Explanation(cell=None, reason="No cell is up.")
        if explanation.cell is not None:
            explanation.group = self.plan.group_of(explanation.cell)
        if assignment := self.plan.assignments.get(user):
            explanation.known = True
            if assignment.cluster is not None:
                explanation.cluster = assignment.cluster
                explanation.top = self.plan.clusters[assignment.cluster].top
        return explanation

    def forget(self, user: str) -> None:
        """Erase a user here and from `self.plan`. A stored plan is erased with `Plan.without`."""
        self.plan.assignments.pop(user, None)
        self.plan.user_state.pop(user, None)
        self._steering.forget(user)

    def _use(self, down: frozenset[str]) -> None:
        sites = [site for site in self.plan.sites if site.id not in down]
        self._down = down
        self._by_key = _ChoicesByKey(self._steering)
        self._coverage = Coverage(sites)
        self._steering.use(sites)

    def _reach(self, position: Position) -> Reach:
        if not (isfinite(position[0]) and isfinite(position[1])):
            raise PlanningError(f"position {position} is not finite; give metres east and north")
        if not self._coverage:
            return None
        if covering := self._coverage.covering(position):
            return covering
        nearest = self._coverage.nearest(position)
        if self.plan.options.strict_range:
            raise OutOfRange(f"position {position} is in range of no cell; the nearest is {nearest}")
        return [nearest]
