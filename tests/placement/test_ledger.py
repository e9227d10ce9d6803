"""One cell's accounts and decisions."""

import random
from itertools import combinations

import pytest

from cellcache.coding import Code
from cellcache.eviction import POLICIES
from cellcache.messages import Rules
from cellcache.placement import PLACEMENTS, Ledger, PlacementError, Role, block_id
from cellcache.sizes import KIB, MIB

POOLED = Rules(placement="pooled", policy="decayed")
VIDEO = block_id("/match.mp4", 0)


def ledger_in(cells: int, capacity: int = 100 * MIB, rules: Rules = POOLED) -> Ledger:
    ledger = Ledger("cell-1", capacity, rules)
    ledger.regroup({f"cell-{n + 1}": capacity for n in range(cells)}, rules)
    return ledger


def request(ledger: Ledger, block: int) -> bool:
    """Ask for a block at its home. Returns whether that made it protected."""
    stripe = ledger.hit(block, MIB) if ledger.role(block) is Role.HOME else ledger.admit(block, MIB)
    if stripe:
        ledger.hold(block, Role.HOME, stripe.piece_size(MIB, 0), stripe.cells)
        while (cooled := ledger.overprotected()) is not None:
            ledger.hold(cooled, Role.HOME, MIB, ("cell-1",))
    return bool(stripe and stripe.protected)


def fill(ledger: Ledger, name: str = "cold") -> None:
    for index in range(ledger.capacity // MIB + 10):
        request(ledger, block_id(f"/{name}-{index}", 0))


def protected(ledger: Ledger) -> set[int]:
    return {block for block in ledger.blocks(Role.HOME) if ledger._pieces[block].borrowed}


@pytest.mark.parametrize("policy", sorted(POLICIES))
def test_whatever_a_driver_does_the_accounts_add_up_and_stay_within_capacity(policy):
    chance = random.Random(0)
    ledger, held = ledger_in(3, 1000, Rules(placement="pooled", policy=policy)), {}
    for _ in range(6000):
        block, role, action = chance.randrange(40), chance.choice(list(Role)), chance.random()
        slot = block, role is Role.COPY
        if action < 0.5:
            charge = chance.choice([0, 10, 60, 200, 1001])
            evictions = ledger.hold(block, role, charge, ("cell-1", "cell-2"))
            if evictions is not None:
                for gone in evictions:
                    assert held.pop((gone.block, gone.role is Role.COPY))[0] is gone.role
                held[slot] = role, charge
        elif action < 0.7:
            ledger.release(block, role)
            if held.get(slot, [None])[0] is role:
                del held[slot]
        elif action < 0.98:
            ledger.hit(block, 100), ledger.touch(block), ledger.copy_hit(block)
            ledger.overprotected(), ledger.expect(block)
            ledger.admit(block, 100), ledger.wants_copy(block, 100, True)
        elif action < 0.99:
            ledger.pin(chance.sample(range(40), 4))
        else:
            rules = Rules(placement=chance.choice(sorted(PLACEMENTS)), policy=chance.choice([policy, "lru"]))
            ledger.regroup(
                dict.fromkeys(chance.sample(["cell-1", "cell-2"], chance.randrange(3)), 1000), rules
            )
        assert ledger.used == sum(charge for _, charge in held.values()) <= 1000
        assert len(ledger) == len(held)


@pytest.mark.parametrize("policy", ["decayed", "lru"])
@pytest.mark.parametrize(("cells", "blocks"), [(2, 4), (3, 8), (9, 32)])
def test_free_space_protects_everything_and_a_full_cell_its_hottest_within_the_share(cells, blocks, policy):
    ledger = ledger_in(cells, rules=Rules(placement="pooled", policy=policy, protect_share=0.04))
    assert all(request(ledger, block_id(f"/early-{index}", 0)) for index in range(40))
    fill(ledger)
    warm, hot = ([block_id(f"/{name}-{index}", 0) for index in range(blocks)] for name in ("warm", "hot"))
    for block in warm * 4:
        request(ledger, block)
    assert protected(ledger) == set(warm)  # 4 MiB of redundancy, at 1 / (cells - 1) a block
    for block in hot * 12:
        request(ledger, block)
    assert protected(ledger) == set(hot)


def test_a_block_that_is_no_hotter_than_what_it_would_displace_stays_whole_whatever_the_share():
    ledger = ledger_in(3, rules=Rules(placement="pooled", policy="lru", protect_share=0))
    fill(ledger)
    ledger.regroup(ledger.group.members, Rules(placement="pooled", policy="lru", protect_share=1))
    assert [request(ledger, VIDEO) for _ in range(4)] == [False, False, True, False]


def test_a_hot_block_outlasts_cold_ones_at_its_new_home():
    ledger = ledger_in(2)
    fill(ledger)
    other = block_id("/other.mp4", 0)
    for block in VIDEO, other:
        ledger.hold(block, Role.HOME, MIB, ("cell-1",))
    ledger.take_over(VIDEO)
    fill(ledger, "more")
    assert (ledger.role(VIDEO), ledger.role(other)) == (Role.HOME, None)


def test_a_pinned_block_is_protected_in_a_full_cell_with_no_share_for_protection():
    ledger = ledger_in(3, rules=Rules(placement="pooled", protect_share=0))
    fill(ledger)
    ledger.pin([VIDEO])
    assert request(ledger, VIDEO)
    fill(ledger, "more")
    assert protected(ledger) == {VIDEO}


@pytest.mark.parametrize(("cells", "survive"), [(2, 1), (3, 1), (5, 1), (9, 1), (30, 1), (5, 2), (3, 4)])
@pytest.mark.parametrize("length", [0, 4 * KIB, 50 * KIB, MIB])
def test_a_protected_block_decodes_after_any_loss_that_it_should_survive(cells, survive, length):
    stripe = ledger_in(cells, rules=Rules(placement="pooled", survive=survive)).stripe_for(
        VIDEO, length, True
    )
    assert len(set(stripe.cells)) == len(stripe.ids) <= 9
    code, kept = (
        Code(max(1, length), stripe.symbols, stripe.systematic),
        len(stripe.cells) - min(survive, cells - 1),
    )
    assert kept >= 1
    for left in combinations(stripe.ids, kept):
        assert code.lacking(packet for ids in left for packet in ids) == 0


def test_video_is_coded_at_an_eighth_extra_and_a_playlist_is_replicated():
    ledger = ledger_in(9)
    video, playlist = ledger.stripe_for(VIDEO, MIB, True), ledger.stripe_for(VIDEO, 2 * KIB, True)
    assert sum(video.piece_size(MIB, index) for index in range(9)) == MIB * 9 // 8
    assert (playlist.symbols, len(playlist.cells)) == (1, 2)


def test_three_cells_that_share_hold_two_fifths_each():
    stripe = ledger_in(3, rules=Rules(placement="shared")).admit(VIDEO, MIB)
    assert [stripe.piece_size(MIB, index) / MIB for index in range(3)] == pytest.approx([0.4] * 3, abs=0.01)


def test_a_tiny_cell_joins_few_stripes():
    ledger = ledger_in(1)
    ledger.regroup({"cell-1": 100, "cell-2": 100, "cell-3": 100, "tiny": 4}, POOLED)
    stripes = [ledger.stripe_for(block_id("/film", index), MIB, True) for index in range(500)]
    assert all(stripe.protected for stripe in stripes)
    assert 0 < sum("tiny" in stripe.cells for stripe in stripes) < 100


def test_a_full_cell_lends_little_more_than_it_borrows():
    ledger = ledger_in(2, rules=Rules(placement="pooled", protect_share=0))
    fill(ledger)
    lent = [ledger.hold(block_id("/theirs", index), Role.MEMBER, MIB) is not None for index in range(100)]
    assert sum(lent) == 10
    assert len(ledger.blocks(Role.HOME)) == 90


def test_a_copy_waits_for_protection_and_gives_way_to_new_blocks():
    ledger = ledger_in(9)
    assert not ledger.wants_copy(VIDEO, MIB, protected=False)
    assert ledger.wants_copy(VIDEO, MIB, protected=True)
    ledger.hold(VIDEO, Role.COPY, MIB)
    fill(ledger)
    fill(ledger, "more")
    assert not ledger.has_copy(VIDEO)


def test_a_full_cell_copies_only_what_its_audience_reads_often():
    ledger = ledger_in(9)
    fill(ledger)
    fill(ledger, "more")
    wanted = [ledger.wants_copy(VIDEO, MIB, protected=True) for _ in range(40)]
    assert not any(wanted[:20])
    assert wanted[-1]


def test_nearly_all_hits_on_a_copy_reach_the_home_in_few_messages():
    ledger = ledger_in(9)
    ledger.hold(VIDEO, Role.COPY, MIB)
    passed = [ledger.copy_hit(VIDEO) for _ in range(2000)]
    assert passed[0] == 1
    assert 1940 < sum(passed) <= 2000
    assert sum(map(bool, passed)) < 100


def test_pinned_blocks_stay_until_the_next_plan_lets_go():
    ledger = ledger_in(1, 2 * MIB, Rules())
    ledger.pin([1, 2])
    for block in 1, 2:
        ledger.hold(block, Role.HOME, MIB)
    assert ledger.hold(3, Role.HOME, MIB) is None
    ledger.pin([2])
    assert [gone.block for gone in ledger.hold(3, Role.HOME, MIB)] == [1]


def test_an_unknown_placement_is_refused_and_the_old_rules_stay():
    ledger = ledger_in(3)
    with pytest.raises(PlacementError, match="pooled"):
        ledger.regroup({"cell-1": 1}, Rules(placement="scattered"))
    assert ledger.rules == POOLED
