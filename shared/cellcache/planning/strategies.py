"""The registry of strategies, and the one way to make a plan.

An installed package adds a strategy for every process with an entry point in `cellcache.strategies`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points
from itertools import pairwise
from pkgutil import resolve_name

from cellcache.planning.errors import PlanningError
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.steering import Steering

Planner = Callable[[History, tuple[Site, ...], Options, Plan | None], Draft]
"""Gets a history `in_order`, sites in order of id (perhaps none), and this strategy's previous plan."""


@dataclass(frozen=True)
class Strategy:
    """A way to make a plan, and a way to route by it.

    Either may be given as `module:name`, so that a process that only routes loads no solver.
    """

    summary: str
    planner: Planner | str
    steering: type[Steering] | str

    def load_planner(self) -> Planner:
        return resolve_name(self.planner) if isinstance(self.planner, str) else self.planner

    def load_steering(self) -> type[Steering]:
        return resolve_name(self.steering) if isinstance(self.steering, str) else self.steering


def _built_in(summary: str, planner: str, steering: str) -> Strategy:
    return Strategy(summary, f"{__package__}.{planner}", f"{__package__}.{steering}")


STRATEGIES: dict[str, Strategy] = {
    "random": _built_in("Each user stays with a random cell", "random:plan", "random:RandomSteering"),
    "hash": _built_in("Each object has one cell", "hash:plan", "hash:HashSteering"),
    "preference": _built_in(
        "Users of like taste share a cell (Chen et al.)",
        "preference:plan",
        "taste.steering:TasteSteering",
    ),
    "fractions": _built_in(
        "Each cluster's top objects fill a fraction of the cells (Hajri and Assaad)",
        "fractions.strategy:plan",
        "fractions.strategy:FractionsSteering",
    ),
    "context": _built_in(
        "Each cell preloads for the users and social groups heading for it (Liu et al.)",
        "context.strategy:plan",
        "context.strategy:ContextSteering",
    ),
    "adaptive": _built_in(
        "One coded pool; a request goes to a cell that suits it and has room",
        "adaptive:plan",
        "adaptive:AdaptiveSteering",
    ),
}
DEFAULT_STRATEGY = "adaptive"


def find_strategy(name: str) -> Strategy:
    """Look a strategy up, with a message that lists the choices if there is none."""
    if name not in STRATEGIES:
        installed = entry_points(group="cellcache.strategies")
        if name not in installed.names:
            choices = ", ".join(sorted({*STRATEGIES, *installed.names}))
            raise PlanningError(f"strategy {name!r} is unknown; choose from {choices}")
        STRATEGIES[name] = installed[name].load()
    return STRATEGIES[name]


def make_plan(
    strategy: str,
    history: History,
    sites: Iterable[Site],
    options: Options | None = None,
    previous: Plan | None = None,
) -> Plan:
    """Plan for these cells, moving as little as it can from `previous`. Equal input gives an equal plan."""
    planner = find_strategy(strategy).load_planner()
    options = options or Options()
    ordered = tuple(sorted(sites, key=lambda site: site.id))
    for site, following in pairwise(ordered):
        if site.id == following.id:
            raise PlanningError(f"sites lists the cell {site.id!r} twice; give each cell its own id")
    # A plan without history has nothing worth keeping, and its groups follow the order in which cells joined.
    continued = previous if previous and previous.strategy == strategy and previous.requests else None
    draft = planner(history.in_order(), ordered, options, continued)
    return Plan.model_construct(
        **dict(draft),
        version=previous.version + 1 if previous else 1,
        strategy=strategy,
        options=options,
        sites=ordered,
        requests=len(history),
        moved_users=_moved(previous, draft) if previous else 0,
    )


def _moved(previous: Plan, draft: Draft) -> int:
    return sum(
        previous.assignments.get(user, now).cell != now.cell for user, now in draft.assignments.items()
    )
