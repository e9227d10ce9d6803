"""Each paper's strategy steers live cells: they agree with the simulator, and a new plan changes them."""

import time
from collections import Counter

import pytest

from cellcache.planning import Options
from cellcache.sizes import KIB
from cellcache.synthetic import content, path_for
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate
from tests.support.in_step import replay_in_step

CELLS, SIZE, CAPACITY = 4, 64 * KIB, 400 * KIB
MANIFEST_BYTES = 1024
OPTIONS = {"group_size": 2, "min_clusters": 2, "epsilon": 0, "slot_seconds": 3600}
TASTES = ("news", "opera", "sport", "drama")
FANS = {taste: [f"{taste}-fan-{n}" for n in range(8)] for taste in TASTES}
FILMS = {taste: [path_for(f"{taste}-{n}", SIZE) for n in range(3)] for taste in TASTES}


@pytest.fixture
def pool_agreeing_with_the_simulator(start_pool):
    """A pool that has replayed a trace, with the hits, misses and backhaul that the simulator gets."""

    def start(strategy, **workload):
        trace = generate(requests=400, users=40, objects=60, clusters=4, size=SIZE, **workload)
        scenario = Scenario(
            cells=CELLS,
            capacity=Capacity(CAPACITY),
            strategy=strategy,
            options=Options(**OPTIONS),
            disk_overhead=MANIFEST_BYTES,
        )
        simulated = simulate(trace, scenario)
        pool = start_pool(cells=CELLS, capacity=f"{CAPACITY}B", strategy=strategy, **OPTIONS)
        live = replay_in_step(trace, pool)
        assert live.errors == 0
        assert 0 < live.misses < live.requests
        assert (live.misses, live.origin_bytes) == (simulated.misses, simulated.origin_bytes)
        assert pool.stats()["totals"]["preload_bytes"] == simulated.details["warm_up_preload_bytes"]
        for user in trace.users:
            pool.controller.request("DELETE", f"/v1/users/{user}", token=True).raise_for_status()
        return pool

    return start


def sent_to(pool, user, path):
    location = pool.controller.get(f"/watch{path}", params={"user": user}).headers["location"]
    return next(cell.id for cell in pool.cells if location.startswith(cell.url + "/"))


def learn_of_the_fans(pool, wait_until, cell_of=lambda taste: None):
    """Report the fans' requests and replan. Returns the plan once it is in force, and checks its backhaul."""
    requests = [
        {"time": time.time(), "user": fan, "object": film, "size": SIZE, "cell": cell_of(taste)}
        for taste in TASTES
        for fan in FANS[taste]
        for film in FILMS[taste] * 5
    ]
    pool.controller.post("/v1/requests", json={"requests": requests}, token=True).raise_for_status()
    before = Counter(pool.stats()["totals"])
    with pool.origin.counting() as backhaul:
        plan = pool.controller.post("/v1/plan", token=True).raise_for_status().json()
        wait_until(lambda: all(c.stats()["preloaded"] == plan["version"] for c in pool.cells), "the preloads")
    spent = Counter(pool.stats()["totals"]) - before
    assert backhaul.bytes == spent["origin_bytes"] == spent["preload_bytes"]
    assert backhaul.bytes == SIZE * sum(plan["preload_counts"].values())
    assert spent["requests"] == spent["misses"] == 0
    return plan


def assert_fans_hit_at_once(pool):
    with pool.origin.counting() as backhaul:
        for taste in TASTES:
            response = pool.watch(FILMS[taste][0], FANS[taste][0])
            assert response.content == content(f"{taste}-0", SIZE, 0, SIZE)
            assert "hit" in response.headers["cache-status"]
    assert backhaul.bytes == 0


def test_preference_gathers_fans_and_spreads_their_films_over_a_group(
    pool_agreeing_with_the_simulator, wait_until
):
    pool = pool_agreeing_with_the_simulator("preference")

    def cells_of(taste):
        return {sent_to(pool, fan, path_for(f"trailer for {fan}", SIZE)) for fan in FANS[taste]}

    assert all(len(cells_of(taste)) > 1 for taste in TASTES)
    plan = learn_of_the_fans(pool, wait_until)
    homes = {taste: cell for taste in TASTES for (cell,) in [cells_of(taste)]}
    assert len(set(homes.values())) == CELLS

    for taste, cell in homes.items():
        (group,) = (group for group in plan["groups"] if cell in group)
        pool.watch(FILMS[taste][0], FANS[taste][0])
        pool.settle()
        response = pool.watch(FILMS[taste][0], FANS[taste][0])
        assert set(response.headers["cellcache-sources"].split(",")) == set(group)


def test_fractions_stocks_a_cell_for_each_cluster_and_sends_requests_there(
    pool_agreeing_with_the_simulator, wait_until
):
    pool = pool_agreeing_with_the_simulator("fractions")

    def cells_of(taste):
        return {sent_to(pool, "stranger", film) for film in FILMS[taste]}

    assert any(len(cells_of(taste)) > 1 for taste in TASTES)
    plan = learn_of_the_fans(pool, wait_until)
    for taste in TASTES:
        (cell,) = cells_of(taste)
        assert sorted(plan["preload"][cell]) == FILMS[taste]
    assert_fans_hit_at_once(pool)


def test_context_stocks_the_cell_that_fans_stand_in(pool_agreeing_with_the_simulator, wait_until):
    pool = pool_agreeing_with_the_simulator("context", cells=CELLS, mobility=0.2)
    stands = {taste: f"cell-{number}" for number, taste in enumerate(TASTES, 1)}

    def cells_of(taste):
        return {sent_to(pool, fan, FILMS[taste][0]) for fan in FANS[taste]}

    assert all(len(cells_of(taste)) > 1 for taste in TASTES)
    plan = learn_of_the_fans(pool, wait_until, stands.get)
    for taste, cell in stands.items():
        assert cells_of(taste) == {cell}
        assert sorted(plan["preload"][cell][:3]) == FILMS[taste]
    assert_fans_hit_at_once(pool)
