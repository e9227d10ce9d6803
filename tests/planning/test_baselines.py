"""The strategies `random` and `hash`."""

from collections import Counter

import pytest

from cellcache.placement import group_of
from cellcache.planning import History, Options, Router, Site, make_plan

NO_HISTORY = History.from_requests()


def test_random_cells_are_separate_unless_they_cooperate(sites):
    assert make_plan("random", NO_HISTORY, sites(3)).groups == (("cell-1",), ("cell-2",), ("cell-3",))
    plan = make_plan("random", NO_HISTORY, sites(3), Options(cooperate=True))
    assert (plan.groups, plan.rules.placement) == ((("cell-1", "cell-2", "cell-3"),), "shared")


def test_losing_a_cell_leaves_other_groups_alone(sites, history_of):
    history, options = history_of([("ann", "/a")]), Options(cooperate=True)
    before = make_plan("random", history, sites(9), options)
    after = make_plan("random", history, sites(9)[1:], options, before)
    assert after.groups == (("cell-2", "cell-3"), *before.groups[1:])


def test_random_users_are_drawn_by_capacity_and_stay_across_plans(history_of):
    cells = [Site(id="small", capacity=100), Site(id="large", capacity=300)]
    users = [f"user-{n}" for n in range(2000)]
    router = Router(make_plan("random", NO_HISTORY, cells))
    first = [router.route(user, "/a") for user in users]
    assert Counter(first)["large"] / len(users) == pytest.approx(0.75, abs=0.03)
    plan = make_plan("random", history_of([(user, "/a") for user in users]), cells, previous=router.plan)
    router = Router(plan, router)
    assert [router.route(user, "/b") for user in users] == first


def test_a_new_cell_takes_only_its_share_of_random_users(sites, history_of):
    history = history_of([(f"user-{n}", "/a") for n in range(3000)])
    before = make_plan("random", history, sites(9))
    after = make_plan("random", history, sites(10), previous=before)
    arrivals = sum(assignment.cell == "cell-10" for assignment in after.assignments.values())
    assert after.moved_users == arrivals == pytest.approx(300, abs=50)


def test_hash_sends_each_object_to_its_home_whoever_asks(sites):
    router = Router(make_plan("hash", NO_HISTORY, sites(5)))
    members = {site.id: site.capacity for site in sites(5)}
    homes = {f"/{n}.mp4": group_of(members).home(f"/{n}.mp4") for n in range(200)}
    assert {key: router.route(f"viewer of {key}", key) for key in homes} == homes
    router.set_down(["cell-2"])
    assert all((router.route(None, key) == home) == (home != "cell-2") for key, home in homes.items())
