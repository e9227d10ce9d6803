"""What holds for every strategy: odd input gets a sound plan, plans repeat, and range is respected."""

import pickle
import subprocess
import sys
from dataclasses import replace
from math import dist, inf, nan
from random import Random

import numpy as np
import pytest
from pydantic import ValidationError

from cellcache.planning import (
    STRATEGIES,
    Draft,
    Explanation,
    History,
    NoCell,
    Options,
    OutOfRange,
    Plan,
    PlanningError,
    Router,
    Site,
    Steering,
    Strategy,
    make_plan,
)
from cellcache.planning.coverage import Coverage
from cellcache.planning.recent import RecentUsers
from cellcache_loadgen.traces import generate

every_strategy = pytest.mark.parametrize("strategy", list(STRATEGIES))

ODD_HISTORIES = {
    "no history": [],
    "one request": [("ann", "/a")],
    "one user": [("ann", f"/{n % 5}") for n in range(40)],
    "fewer users than cells": [("ann", "/a"), ("bob", "/b"), ("bob", "/a")],
    "identical users": [(f"user-{n}", key) for n in range(30) for key in ("/a", "/b")],
    "users with nothing in common": [(f"user-{n}", f"/{n}") for n in range(30)],
    "nobody named": [(None, f"/{n % 5}") for n in range(40)],
    "one user far heavier than the rest": [("ann", "/a")] * 200 + [("bob", "/a"), ("cy", "/b"), (None, "/c")],
}


@pytest.fixture(scope="module")
def history():
    return generate(requests=1500, users=120, objects=80).history()


def routes(router, history, **where):
    return [
        router.route(history.users[user], history.objects[key], **where)
        for user, key in zip(history.user, history.object, strict=True)
    ]


@every_strategy
@pytest.mark.parametrize("case", ODD_HISTORIES)
def test_odd_history_gets_a_plan_that_routes(strategy, case, sites, history_of):
    plan = None
    for count in (4, 4, 1, 5):
        ids = sorted(site.id for site in sites(count))
        plan = make_plan(strategy, history_of(ODD_HISTORIES[case]), sites(count), previous=plan)
        router = Router(plan)
        assert sorted(cell for group in plan.groups for cell in group) == ids
        assert {router.route(user, key) for user in ("ann", "new", None) for key in ("/a", "/z")} <= set(ids)
        assert all(router.explain(user).reason for user in ("ann", "new", "never seen"))


@every_strategy
def test_cells_without_space_still_get_a_plan(strategy, history):
    cells = [Site(id="a", capacity=0), Site(id="b", capacity=0), Site(id="c", capacity=2**62)]
    for pool in (cells[:2], cells):
        assert set(routes(Router(make_plan(strategy, history, pool)), history)) <= {"a", "b", "c"}


@every_strategy
def test_plan_without_cells_refuses_to_route(strategy, history):
    router = Router(make_plan(strategy, history, []))
    with pytest.raises(NoCell, match="no cell is up"):
        router.route("ann", "/a")
    assert router.explain("ann").cell is None


@every_strategy
def test_stored_plan_routes_as_the_original(strategy, history, sites):
    plan = make_plan(strategy, history.take(slice(200)), sites(5))
    stored = Plan.model_validate_json(plan.model_dump_json())
    assert stored == plan == pickle.loads(pickle.dumps(plan))
    assert routes(Router(stored), history) == routes(Router(plan), history)


@every_strategy
def test_names_of_users_and_order_of_cells_change_nothing(strategy, history, sites):
    last = len(history.users) - 1
    hashed = replace(history, user=last - history.user, users=[f"{n * 7919 % 1000}" for n in range(last + 1)])
    plain_plan = make_plan(strategy, history.take(slice(200)), sites(5))
    hashed_plan = make_plan(strategy, hashed.take(slice(200)), reversed(sites(5)))
    assert routes(Router(hashed_plan), hashed) == routes(Router(plain_plan), history)


@every_strategy
def test_order_in_which_cells_joined_changes_nothing(strategy, history, sites):
    cells, options, plan = sites(6), Options(cooperate=True), None
    for joined in range(1, 7):
        plan = make_plan(strategy, History.from_requests(), cells[::-1][:joined], options, plan)
    grown = make_plan(strategy, history, cells, options, plan)
    assert grown == make_plan(strategy, history, cells, options).model_copy(update={"version": 7})


@every_strategy
def test_nobody_is_sent_to_a_cell_that_is_down(strategy, history, sites):
    router = Router(make_plan(strategy, history, sites(3)))
    busy = routes(router, history)[0]
    router.set_down([busy])
    assert busy not in routes(router, history, at=busy)
    router.set_down([])
    assert busy in routes(router, history, at=busy)


@every_strategy
def test_users_go_to_a_cell_in_range(strategy, history):
    cells = {f"c{n}": Site(id=f"c{n}", capacity=1 << 22, position=(100 * n, 0), range=120) for n in range(6)}
    router, random = Router(make_plan(strategy, history.take(slice(200)), cells.values())), Random(0)
    for user, key in zip(history.user, history.object, strict=True):
        position = (random.uniform(0, 500), random.uniform(-50, 50))
        cell = router.route(history.users[user], history.objects[key], position)
        assert dist(position, cells[cell].position) <= 120
    assert router.route("ann", "/a", (9000, 0)) == "c5"


def test_strict_range_refuses_a_user_whom_no_cell_covers(history):
    cell = Site(id="c", capacity=1, position=(0, 0), range=10)
    router = Router(make_plan("random", history, [cell], Options(strict_range=True)))
    with pytest.raises(OutOfRange, match=r"position .* the nearest is c"):
        router.route("ann", "/a", (11, 0))
    with pytest.raises(PlanningError, match="position"):
        router.route("ann", "/a", (nan, 0))


def test_coverage_agrees_with_measuring_every_distance():
    random = Random(1)

    def somewhere():
        return random.uniform(-2000, 2000), random.uniform(-2000, 2000)

    ranges = [0.01, 200, 200, 200, 330, 900, 1e9, None]
    cells = [
        Site(id=f"c{n}", capacity=1, position=somewhere(), range=random.choice(ranges)) for n in range(99)
    ]
    coverage = Coverage([*cells, Site(id="anywhere", capacity=1)])
    for position in [somewhere() for _ in range(300)] + [(1e308, -1e308)]:
        nearest_first = sorted(cells, key=lambda cell: (dist(position, cell.position), cell.id))
        covering = [cell.id for cell in nearest_first if dist(position, cell.position) <= (cell.range or inf)]
        assert coverage.covering(position) == [*covering, "anywhere"]


@every_strategy
def test_erased_and_expired_users_leave_no_trace(strategy, sites, history_of):
    requests = [(user, key) for user in ("ann-x", "bob-x", "cy-x") for key in ("/a", "/b")]
    plan = make_plan(strategy, history_of(requests), sites(3))
    router = Router(plan)
    for user in ("ann-x", "new-x"):
        router.route(user, "/a")
        router.forget(user)
        assert not router.explain(user).known
    assert "ann-x" not in router.plan.model_dump_json() + plan.without("ann-x").model_dump_json()
    assert (
        "ann-x"
        not in make_plan(strategy, history_of(requests[2:]), sites(3), previous=plan).model_dump_json()
    )


def test_memory_of_users_drops_the_longest_silent():
    users = RecentUsers(limit=2)
    users.remember("ann", 1)
    users.remember("bob", 2)
    users.recall("ann")
    users.remember("cy", 3)
    assert [users.peek(user) for user in ("ann", "bob", "cy")] == [1, None, 3]


@pytest.mark.parametrize(
    ("field", "build"),
    [
        ("capacity", lambda: Site(id="c", capacity=-1)),
        ("range", lambda: Site(id="c", capacity=1, range=-5)),
        ("position", lambda: Site(id="c", capacity=1, position=(nan, 0))),
        ("redundancy", lambda: Options(redundancy=inf)),
        ("load_bound", lambda: Options(load_bound=0.5)),
        ("group_size", lambda: Options(group_size=0)),
        ("time", lambda: History.from_rows([(nan, "ann", "/a", 1, None, None, None)])),
        ("sizes", lambda: replace(History.from_requests(), objects=["/a"], sizes=np.array([-1]))),
        ("position", lambda: History.from_rows([(0, "ann", "/a", 1, None, (inf, 0), None)])),
        ("strategy", lambda: make_plan("best", History.from_requests(), [])),
        ("sites", lambda: make_plan("hash", History.from_requests(), [Site(id="c", capacity=1)] * 2)),
    ],
)
def test_bad_value_is_refused_by_name(field, build):
    with pytest.raises((PlanningError, ValidationError), match=field):
        build()


def test_first_plan_loads_no_solver():
    script = """
import sys
from cellcache.planning import *
for strategy in ("random", "hash", "preference", "adaptive"):
    Router(make_plan(strategy, History.from_requests(), [Site(id="c", capacity=1)])).route("ann", "/a")
print(sorted({"scipy", "sklearn", "numba"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_strategy_from_outside_the_package(monkeypatch, history):
    def separate_caches(history, sites, options, previous):
        return Draft(rules=options.rules("whole", "lru"), groups=tuple((site.id,) for site in sites))

    class Largest(Steering):
        def choose(self, user, key, reach, at):
            return max(reach or self.up, key=lambda cell: self.up[cell].capacity)

        def explain(self, user):
            return Explanation(cell=None, reason="Everyone goes to the largest cell in range.")

    monkeypatch.setitem(STRATEGIES, "largest", Strategy("The largest cell", separate_caches, Largest))
    plan = make_plan("largest", history, [Site(id="small", capacity=1), Site(id="large", capacity=9)])
    assert Router(plan).route("ann", "/a") == "large"
