"""Steering under a bound on each cell's load."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cellcache.placement import Group
from cellcache.planning import History, Options, Router, Site, make_plan
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate, read_trace

NO_HISTORY = History.from_requests()


def test_all_cells_form_one_coded_pool(sites):
    plan = make_plan("adaptive", NO_HISTORY, sites(5), Options(survive=2))
    assert [len(group) for group in plan.groups] == [5]
    assert (plan.rules.placement, plan.rules.policy, plan.rules.survive) == ("runs", "decayed", 2)


def test_first_viewers_of_an_object_meet_at_its_home(sites):
    router = Router(make_plan("adaptive", NO_HISTORY, sites(9)))
    home = Group({site.id: site.capacity for site in sites(9)}).home("/a.mp4")
    assert {router.route(f"user-{n}", "/a.mp4") for n in range(5)} == {home}


def test_steering_by_taste_sends_users_to_their_cell(sites, history_of):
    requests = [(f"{genre}:{n}", f"/{genre}/{title}") for title in "xyz" for n in range(9) for genre in "abc"]
    router = Router(make_plan("adaptive", history_of(requests), sites(3), Options(steering="taste")))
    visits = {(user[0], router.route(user, key)) for user, key in requests}
    assert len(visits) == len({cell for _, cell in visits}) == 3
    assert ("a", router.explain("a:0").cell) in visits


@pytest.mark.parametrize("steering", ["full", "taste", "random"])
@pytest.mark.parametrize("users", [["ann"], ["ann", "bob"], [None], [f"user-{n}" for n in range(301)]])
@pytest.mark.parametrize("capacities", [[1] * 9, [1, 1, 2, 8], [1] * 40])
def test_no_cell_passes_its_bound_in_a_flash_crowd(steering, users, capacities, history_of):
    cells = [Site(id=f"c{n}", capacity=capacity << 20) for n, capacity in enumerate(capacities)]
    requests = [(users[n % len(users)], "/hit" if n % 2 else f"/{n % 202}") for n in range(6000)]
    options = Options(steering=steering)
    router = Router(make_plan("adaptive", history_of(requests[:40]), cells, options))
    loads = Counter(router.route(user, key) for user, key in requests)
    for cell, capacity in zip(cells, capacities, strict=True):
        assert loads[cell.id] <= 1.05 * options.load_bound * len(requests) * capacity / sum(capacities)


def test_forgetting_cold_objects_changes_no_route(sites, monkeypatch):
    keys = [f"/{n}" if n % 3 else "/hit" for n in range(1500)]
    plan = make_plan("adaptive", NO_HISTORY, sites(3))
    remembering = Router(plan).route_all([None] * len(keys), keys)
    monkeypatch.setattr("cellcache.planning.adaptive._COLD_OBJECTS", 5)
    assert Router(plan).route_all([None] * len(keys), keys) == remembering


def test_crowd_is_shared_among_the_cells_in_range():
    cells = [Site(id=f"c{n}", capacity=1, position=(100 * n, 0), range=150) for n in range(9)]
    router = Router(make_plan("adaptive", NO_HISTORY, cells))
    loads = Counter(router.route("ann", "/hit", (400, 0)) for _ in range(900))
    assert loads == pytest.approx({"c3": 300, "c4": 300, "c5": 300}, abs=5)


def test_crowd_for_a_large_video_is_even_in_bytes_where_hash_is_not():
    trace = generate(requests=3000, objects=300, crowds=1, crowd_length=1)
    trace = replace(trace, sizes=np.array([1 << 16] * 300 + [1 << 22]))
    adaptive, hashed = (
        simulate(trace, Scenario(capacity=Capacity(1 << 23), strategy=strategy)).to_json()["load_imbalance"]
        for strategy in ("adaptive", "hash")
    )
    assert adaptive <= 1.3 < 8 < hashed


def test_steering_cuts_peer_bytes_by_a_fifth_on_a_real_trace(traces):
    trace = read_trace(traces / "movietweetings-fortnight.csv")
    steered, at_random = (
        simulate(trace, Scenario(capacity=Capacity(20, objects=True), options=Options(steering=steering)))
        for steering in ("full", "random")
    )
    assert steered.peer_bytes < 0.8 * at_random.peer_bytes
