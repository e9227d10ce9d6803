"""Each policy, alone in one cell."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pytest

from cellcache.eviction import POLICIES, Policy, PolicyError, make_policy
from cellcache.messages import Rules
from cellcache.placement import Ledger, Role, block_id
from cellcache.planning import Options
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate


def misses(policy: str, objects: Iterable[int], room: int) -> list[bool]:
    ledger, missed = Ledger("cell", room * MIB, Rules(policy=policy)), []
    for number in objects:
        block = block_id(f"/{number}", 0)
        missed.append(ledger.role(block) is None)
        if not missed[-1]:
            ledger.hit(block, MIB)
        elif ledger.admit(block, MIB):
            ledger.hold(block, Role.HOME, MIB)
    return missed


@pytest.mark.parametrize("capacity", [300 * KIB, 2 * MIB, 20 * MIB])
@pytest.mark.parametrize("policy", ["lru", "lfu", "sieve", "belady"])
def test_textbook_policies_miss_exactly_as_libcachesim_does(policy, capacity):
    libcachesim = pytest.importorskip("libcachesim")
    trace = generate(requests=5_000, objects=800, drift=1, size=40 * KIB, size_spread=1.2)
    trace = replace(trace, sizes=np.minimum(trace.sizes, MIB))
    objects, sizes = trace.object.tolist(), trace.sizes.tolist()
    following, upcoming = [], {}
    for row in reversed(range(len(objects))):
        following.append(upcoming.get(objects[row], 2**63 - 1))
        upcoming[objects[row]] = row + 1
    peer = getattr(libcachesim, {"lru": "LRU", "lfu": "LFU"}.get(policy, policy.title()))(capacity)
    expected = sum(
        not peer.get(libcachesim.Request(obj_id=number + 1, obj_size=sizes[number], next_access_vtime=due))
        for number, due in zip(objects, reversed(following), strict=True)
    )

    scenario = Scenario(
        cells=1, capacity=Capacity(capacity), strategy="hash", train=0, options=Options(policy=policy)
    )
    assert simulate(trace, scenario).misses == expected


@pytest.mark.parametrize("policy", ["decayed", "s3fifo", "sieve", "lfu"])
def test_a_scan_leaves_the_favourites_in_place(policy):
    favourites = list(range(20))
    missed = misses(policy, favourites * 5 + list(range(100, 300)) + favourites, room=50)
    assert not any(missed[-20:])


def test_decayed_remembers_the_requests_for_a_block_that_it_turned_away():
    missed = misses("decayed", list(range(10)) * 3 + [99] * 5, room=10)
    assert missed[-5:-3] == [True, True]
    assert not missed[-1]


def test_decayed_comes_near_the_best_possible_when_popularity_stands_still():
    weights = np.arange(1, 3001) ** -0.8
    weights /= weights.sum()
    objects = np.random.default_rng(0).choice(3000, 40_000, p=weights).tolist()
    best = 1 - weights[:100].sum()
    assert np.mean(misses("decayed", objects, room=100)[20_000:]) < 1.04 * best


def test_decayed_comes_near_lru_when_only_recency_counts():
    random = np.random.default_rng(0)
    objects = (np.arange(30_000) // 6 - random.geometric(1 / 25, 30_000)).tolist()
    ours, lru = (sum(misses(policy, objects, room=100)[10_000:]) for policy in ("decayed", "lru"))
    assert ours < 1.05 * lru


def test_decayed_soon_follows_a_change_of_all_favourites():
    random = np.random.default_rng(0)
    before, after = random.integers(100, size=2000), 100 + random.integers(100, size=2000)
    missed = misses("decayed", [*before.tolist(), *after.tolist()], room=110)
    assert sum(missed[2000:]) < 250  # each of the 100 must miss once


def test_decayed_ranks_a_block_that_was_missed_often_no_higher_than_one_that_hits_as_often():
    policy = make_policy("decayed")
    often, once, *others = (number << 32 for number in range(1, 103))
    for block in others:  # a larger cache, in which counts fade slowly
        policy.insert(block, MIB)
    for block, requests in (often, 100), (once, 1):
        for _ in range(requests):
            policy.miss(block, MIB, False)
        policy.insert(block, MIB)
        policy.hit(block, 100)
    assert [policy.evict() for _ in range(102)][-2:] == [often, once]


def test_decayed_keeps_what_a_viewer_is_about_to_reach():
    """Each title has two viewers, ten segments apart. By its count, no segment is worth keeping."""
    ledger, missed = Ledger("cell", 50 * MIB, Rules(policy="decayed")), 0
    favourites = [f"/favourite-{n}" for n in range(60)] * 3
    pairs = [
        f"/film-{film}/seg-{step}.ts"
        for film in range(3)
        for ahead in range(110)
        for step in (ahead, ahead - 10)
        if 0 <= step < 100
    ]
    for key in favourites + pairs:
        if ledger.role(block := block_id(key, 0)) is not None:
            ledger.hit(block, MIB)
            continue
        missed += "film" in key
        if ledger.admit(block, MIB):
            ledger.hold(block, Role.HOME, MIB)
    assert missed <= 3 * 115  # of 200 a title; the first viewer is ten ahead before the second is seen


def test_a_policy_from_outside_runs_in_the_simulator(monkeypatch):
    class Newest(Policy):
        def __init__(self):
            self.blocks = []

        def insert(self, block, size):
            self.blocks.append(block)

        def hit(self, block, count):
            pass

        def evict(self):
            return self.blocks.pop()

        def remove(self, block):
            self.blocks.remove(block)

    monkeypatch.setitem(POLICIES, "newest", Newest)
    loop = replace(generate(requests=60, objects=6), object=np.arange(60, dtype=np.int32) % 6)
    scenario = Scenario(cells=1, capacity=Capacity(5, objects=True), strategy="hash")
    assert simulate(loop, scenario).gdr == 1
    assert simulate(loop, replace(scenario, options=Options(policy="newest"))).gdr == pytest.approx(2 / 6)


@pytest.mark.parametrize(("name", "reason"), [("fifo", "unknown"), ("belady", "only a simulation")])
def test_a_cell_is_told_why_it_cannot_run_a_policy(name, reason):
    with pytest.raises(PolicyError, match=f"{reason}.*decayed"):
        make_policy(name)
