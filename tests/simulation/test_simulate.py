"""Whole simulations, against figures that can be worked out by hand or come from a plainer cache."""

from dataclasses import replace

import numpy as np
import pytest

from cellcache.placement import PLACEMENTS, Stripe
from cellcache.planning import History, Options, Site, make_plan
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks import run_benchmark
from cellcache_loadgen.benchmarks.backhaul_bytes import pool
from cellcache_loadgen.benchmarks.video_workloads import long_form
from cellcache_loadgen.findings import RunSettings
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.simulation.cells import Cells
from cellcache_loadgen.traces import Trace, generate, read_trace

UNPLANNED = Options(steering="random")


def objects(count: int) -> Capacity:
    return Capacity(count, objects=True)


def asking_for(numbers: list[int], size: int | None = None) -> Trace:
    trace = generate(requests=len(numbers), objects=max(numbers) + 1, size=size)
    return replace(trace, object=np.array(numbers, np.int32))


def pooled_lru(trace: Trace, room: int) -> float:
    return simulate(trace, Scenario(cells=1, capacity=objects(room), strategy="hash")).gdr


def test_a_long_video_leaves_the_origin_once_and_only_its_first_request_misses():
    size = 5 * MIB + 123
    scenario = Scenario(cells=3, capacity=Capacity(10 * MIB), train=0, options=UNPLANNED)
    result = simulate(asking_for([0] * 10, size), scenario)
    assert (result.misses, result.origin_bytes, result.served_bytes) == (1, size, 10 * size)
    assert sum(result.cell_bytes.values()) == result.served_bytes + result.peer_bytes > result.served_bytes


def test_the_warm_up_adds_nothing_to_peer_bytes():
    scenario = Scenario(cells=3, capacity=objects(50), strategy="random", options=Options(cooperate=True))
    result = simulate(asking_for(list(range(10)) * 20), scenario)
    assert result.peer_bytes / result.served_bytes == pytest.approx(2 * 0.4, abs=0.02)  # two peers' shares


@pytest.mark.parametrize("policy", ["lru", "decayed", "belady"])
def test_a_hashed_pool_served_a_home_at_a_time_ends_as_one_served_in_order(policy, monkeypatch):
    trace = generate(requests=1500, objects=200, size=MIB, size_spread=1)
    options = Options(policy=policy)
    scenario = Scenario(cells=4, capacity=Capacity(20 * MIB), strategy="hash", options=options, fail_at=0.5)
    by_home = simulate(trace, scenario)
    # A placement that could spread blocks is served in order.
    hashed = PLACEMENTS["hashed"]._replace(spread=lambda cells, length, rules: Stripe.replicas(cells[0]))
    monkeypatch.setitem(PLACEMENTS, "hashed", hashed)
    assert simulate(trace, scenario) == by_home


def test_a_reader_that_is_not_the_home_gets_a_hashed_object_from_there():
    sites = [Site(id=f"cell-{number}", capacity=MIB) for number in range(3)]
    cells = Cells(make_plan("hash", History.from_requests(), sites), Catalogue(["/a"], [100]))
    cells.serve(np.zeros(3, int), [site.id for site in sites])
    assert (cells.misses, sorted(cells.sent().values())) == (1, [100, 100, 300])


@pytest.mark.parametrize("policy", ["lru", "lfu"])
def test_a_sharing_group_is_one_cache_less_its_redundancy(policy):
    trace = generate(requests=2000, objects=30)
    shared = Options(cooperate=True, policy=policy)
    group = simulate(trace, Scenario(cells=3, capacity=objects(3), strategy="random", options=shared))
    alone = simulate(trace, Scenario(cells=1, capacity=objects(7), strategy="hash", options=shared))
    assert group.misses == alone.misses  # 3 / 0.4 is 7 and a half


def test_losing_a_cell_costs_a_hashed_pool_its_share_and_the_default_nothing():
    trace = asking_for(list(range(200)) * 4)
    scenario = Scenario(cells=5, capacity=objects(200), fail_at=0.5, options=UNPLANNED)
    assert simulate(trace, scenario).misses == 0
    hashed = simulate(trace, replace(scenario, strategy="hash"))
    assert hashed.misses == pytest.approx(40, abs=12)
    assert not any(window["gdr"] for window in hashed.details["timeline"] if window["requests"] <= 200)


def test_a_video_served_from_copies_stays_protected_while_all_else_turns_over():
    numbers = [0 if row % 2 else row + 1 for row in range(4000)]
    scenario = Scenario(cells=3, capacity=objects(20), options=Options(steering="random", policy="lru"))
    for cell in ("cell-1", "cell-2", "cell-3"):
        assert simulate(asking_for(numbers), replace(scenario, fail_at=0.5, fail_cell=cell)).misses == 1000


def test_a_flash_crowd_is_spread_over_the_pool():
    trace = generate(requests=6000, crowds=1, crowd_share=0.5, crowd_length=1)
    scenario = Scenario(capacity=objects(50))
    assert simulate(trace, scenario).load_imbalance <= 1.3
    assert simulate(trace, replace(scenario, strategy="hash")).load_imbalance > 4


@pytest.mark.parametrize("cells", [3, 5, 20])
def test_the_default_beats_pooled_lru_with_other_numbers_of_cells(cells):
    trace = generate(requests=12_000, objects=3000, drift=1)
    scenario = Scenario(cells=cells, capacity=objects(300 // cells), options=UNPLANNED)
    assert simulate(trace, scenario).gdr < pooled_lru(trace, 300)


def test_unequal_cells_pool_their_space():
    trace = generate(requests=12_000, objects=3000)
    sites = [Site(id=f"cell-{n}", capacity=room * 256 * KIB) for n, room in enumerate([5, 35, 60, 100, 100])]
    assert simulate(trace, Scenario(capacity=objects(1), sites=sites, options=UNPLANNED)).gdr < pooled_lru(
        trace, 300
    )


def test_the_preloads_of_later_plans_count_as_backhaul():
    trace = generate(requests=1500, users=40, objects=200, drift=5, cells=3)
    scenario = Scenario(cells=3, capacity=objects(10), strategy="context", replan_seconds=2)
    result = simulate(trace, scenario, by_row=True)
    assert result.fetched.sum() == result.origin_bytes
    assert result.details["plans"] > 2
    assert result.details["preload_bytes"] > 0
    assert result.origin_bytes == result.misses * 256 * KIB + result.details["preload_bytes"]


def test_regrouping_loses_no_block_while_there_is_room():
    trace = generate(requests=1500, users=60, objects=40)
    scenario = Scenario(cells=3, capacity=objects(100), strategy="adaptive", train=0, replan_seconds=4)
    assert simulate(trace, scenario).misses == len(np.unique(trace.object))


@pytest.mark.parametrize(
    ("name", "room", "bound"), [("nasa-1995-07-01.csv", 20, 0.88), ("umass-youtube-2007-06-06.dat", 50, 1.01)]
)
def test_the_default_against_pooled_lru_on_real_traces(traces, name, room, bound):
    trace = read_trace(traces / name)
    assert simulate(trace, Scenario(capacity=objects(room))).gdr <= bound * pooled_lru(trace, 9 * room)


@pytest.mark.slow
def test_the_backhaul_benchmark_runs_without_real_traces_and_says_so():
    findings = run_benchmark("backhaul", RunSettings(quick=True))
    assert findings.ratios["crowd_imbalance_vs_hash"] > 3
    assert len(findings.left_out) == 7


@pytest.mark.parametrize("cells", [3, 9])
def test_a_sudden_change_of_favourites_costs_little_more_than_under_lru(cells):
    trace = asking_for(
        (np.random.default_rng(1).integers(300, size=8000) + np.repeat([0, 300], 4000)).tolist()
    )
    scenario = Scenario(cells=cells, capacity=objects(480 // cells), options=UNPLANNED)
    assert simulate(trace, scenario).misses <= 1.5 * 300


def test_on_long_playbacks_the_default_fetches_less_than_one_s3fifo_and_most_bytes_stay_on_their_cell():
    trace = long_form(400, 40)
    ours = simulate(trace, pool(trace, 0.1, 3))
    assert (
        ours.origin_bytes < 0.97 * simulate(trace, pool(trace, 0.1, 1, "hash", policy="s3fifo")).origin_bytes
    )
    assert ours.peer_bytes < 0.4 * ours.served_bytes
