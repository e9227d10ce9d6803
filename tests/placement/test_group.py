"""Which cells a block goes to."""

from collections import Counter

import pytest

from cellcache.placement import Group, block_id

BLOCKS = [block_id(f"/video-{n // 10}", n % 10) for n in range(10_000)]


def equal(count: int) -> dict[str, int]:
    return {f"cell-{n + 1}": 100 for n in range(count)}


def test_the_ranking_is_the_one_that_stored_blocks_were_placed_by():
    assert block_id("/match.mp4", 3) == 0xB1F407D2E8C2918F00000003
    assert Group(equal(5)).ranking(block_id("/match.mp4", 3)) == (
        "cell-5",
        "cell-1",
        "cell-4",
        "cell-3",
        "cell-2",
    )


def test_cells_are_home_to_blocks_in_proportion_to_their_capacity():
    group = Group({"small": 1, "middling": 3, "large": 6})
    homes = Counter(group.ranking(block)[0] for block in BLOCKS)
    assert [homes[cell] / len(BLOCKS) for cell in ("small", "middling", "large")] == pytest.approx(
        [0.1, 0.3, 0.6], abs=0.02
    )


def test_a_new_cell_takes_its_share_and_nothing_else_moves():
    before, after = Group(equal(9)), Group(equal(10))
    moved = [
        after.ranking(block)[0] for block in BLOCKS if after.ranking(block)[0] != before.ranking(block)[0]
    ]
    assert set(moved) == {"cell-10"}
    assert len(moved) / len(BLOCKS) == pytest.approx(0.1, abs=0.02)


def test_the_order_in_which_cells_are_listed_does_not_matter():
    forward, backward = Group(equal(7)), Group(dict(reversed(equal(7).items())))
    assert all(forward.ranking(block) == backward.ranking(block) for block in BLOCKS[:200])


def test_a_large_group_ranks_only_as_many_cells_as_a_stripe_can_need():
    assert len(set(Group(equal(900), width=9).ranking(BLOCKS[0]))) == 11


def test_a_hashed_object_lies_wholly_where_the_router_sends_it():
    group = Group(equal(9), by_object=True)
    for key in ("/a", "/b", "/c", "/é\udcff"):
        assert {group.ranking(block_id(key, index))[0] for index in range(50)} == {Group(equal(9)).home(key)}


@pytest.mark.parametrize("count", [9, 200])
@pytest.mark.parametrize("odd_capacity", [10**12, 10**12 + 1])
def test_every_way_to_rank_gives_the_same_order(count, odd_capacity):
    members = {f"cell-{number}": 10**12 for number in range(count)}
    blocks = [block_id(f"/{number}", number % 3) for number in range(300)]
    plain = Group(members | {"cell-0": 10**12 + 1}, width=count)
    prepared = Group(members | {"cell-0": odd_capacity})
    assert prepared.homes(blocks) == [plain.ranking(block)[0] for block in blocks]
    assert prepared.home("/0") == plain.home("/0")
    prepared.prepare(blocks)
    assert [prepared.ranking(block) for block in blocks] == [plain.ranking(block)[:11] for block in blocks]


def test_a_run_of_a_title_has_one_home_in_all_renditions_and_the_next_runs_have_others():
    group = Group(equal(9), run=16)
    first_run = ["/up/master.m3u8", "/up/720p/index.m3u8", "/up/720p/seg-0.ts", "/up/360p/seg-15.ts"]
    assert {group.ranking(block_id(key, index))[0] for key in first_run for index in (0, 1)} == {
        group.home("/up/master.m3u8")
    }
    homes = [group.home(f"/up/720p/seg-{16 * run}.ts") for run in range(9)]
    assert homes == [f"cell-{n}" for n in "827268384"], "stored blocks are found by these"
    assert set(group.homes_ahead(block_id("/up/720p/seg-8.ts", 0))) == set(homes) - {homes[0]}
    assert not group.homes_ahead(block_id("/up/720p/seg-9.ts", 0))


def test_without_runs_a_segment_lies_where_it_did_before_ids_told_of_titles():
    group, block = Group(equal(9)), block_id("/up/720p/seg-8.ts", 1)
    assert block >> 96
    assert group.ranking(block) == group.ranking(block & (1 << 96) - 1)
