"""Runs of a title in live cells: the upgrade to them, word of viewers, and protection in a full pool."""

import asyncio

from cellcache.messages import Rules
from cellcache.placement import Role, block_id
from cellcache.sizes import KIB
from cellcache_services.cell import protocol
from cellcache_services.cell.group import protocol_1
from tests.cell.memory_group import Library, MemoryGroup
from tests.cell.test_protocol import assert_all_cached, assert_no_orphans

POOLED = Rules(placement="pooled", policy="decayed", survive=0, copies=False)
RUNS = POOLED.model_copy(update={"placement": "runs", "run": 32})
SEGMENTS = [f"/film/seg-{number}.ts" for number in range(24)]


async def watch(group, paths):
    for path in paths:
        await group.read("cell-1", path)
    await group.rest()


async def test_blocks_of_the_released_layout_are_found_across_a_restart_and_handed_over(tmp_path):
    library = Library(dict.fromkeys(SEGMENTS, 40 * KIB))
    async with MemoryGroup(tmp_path, 8, library, capacity="16MiB") as group:
        await group.plan(POOLED)
        await watch(group, SEGMENTS)
        for cell in group.cells.values():
            cell.sweep.run = lambda: asyncio.sleep(0)  # the restart comes before any handover
        await group.plan(RUNS)
    library.bytes_sent = 0
    async with MemoryGroup(tmp_path, 8, library, capacity="16MiB", repair_rate="40KiB") as group:
        await assert_all_cached(group, "cell-2")
    async with MemoryGroup(tmp_path, 8, library, capacity="16MiB") as group:
        await group.settle()
        await assert_no_orphans(group)
        assert sorted(len(cell.store.slots(Role.HOME)) for cell in group.cells.values()) == [0] * 7 + [24]
        await assert_all_cached(group, "cell-3")


async def test_the_homes_of_later_runs_hear_of_a_viewer(tmp_path):
    async with MemoryGroup(tmp_path, 3, Library(dict.fromkeys(SEGMENTS, KIB)), capacity="16MiB") as group:
        await group.plan(RUNS.model_copy(update={"run": 16}))
        heard = {name: [] for name in group.cells}
        for name, cell in group.cells.items():
            cell.store.ledger.expect = heard[name].append
        await watch(group, SEGMENTS[:16])
        eighth = block_id(SEGMENTS[8], 0)
        home = group.cells["cell-1"].membership.home(eighth)
        assert heard == {name: [] if name == home else [eighth] for name in group.cells}


async def test_a_pool_that_fills_up_trades_its_redundancy_for_content(tmp_path):
    library = Library({f"/clip-{number}": 200 * KIB for number in range(90)})
    paths = list(library.sizes)
    async with MemoryGroup(tmp_path, 3, library, capacity="4MiB") as group:
        await group.plan(RUNS.model_copy(update={"survive": 1, "protect_share": 0, "policy": "lru"}))
        await watch(group, paths[:12])
        assert sum(len(cell.store.slots(Role.MEMBER)) for cell in group.cells.values()) == 2 * 12
        assert not any(cell.exposure.recent()[0] for cell in group.cells.values())
        for path in paths[12:]:
            await watch(group, [path])
        assert sum(len(cell.store.slots(Role.HOME)) for cell in group.cells.values()) >= 57  # of 60
        assert all(cell.exposure.recent()[0] for cell in group.cells.values())
        await group.settle()
        await assert_no_orphans(group)


async def test_a_segment_is_named_to_and_by_a_released_cell_without_its_title(tmp_path):
    block = block_id(SEGMENTS[0], 0)
    short = protocol.Get(protocol.block_name(block & (1 << 96) - 1))
    assert protocol_1.older_calls([protocol.Lookup(SEGMENTS[0], 0)]) == [short]
    async with MemoryGroup(tmp_path, 1, Library({SEGMENTS[0]: KIB}), capacity="1MiB") as group:
        await group.plan(POOLED)
        await watch(group, SEGMENTS[:1])
        answer = await group.cells["cell-1"].peers.answer(protocol.Envelope("cell-2", 0, [], [short]))
        assert bytes(answer.replies[0].piece.payload) == group.library.body(SEGMENTS[0])
