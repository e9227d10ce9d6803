"""The cell protocol holds its promises whatever the network does to its messages."""

import asyncio
import os
import random
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from cellcache.messages import Orders, Purge, Rules
from cellcache.placement import Role, block_id
from cellcache.sizes import KIB, MIB
from cellcache_services.cell.reading import Broken
from tests.cell.memory_group import Library, MemoryGroup

POOLED = Rules(placement="pooled", policy="decayed")
RUNS = Rules(placement="runs", policy="decayed", run=8)
RULES = [POOLED, RUNS, Rules(placement="shared", policy="lfu"), Rules(placement="hashed"), Rules()]
CAPACITY = 3 * MIB
SEEDS = int(os.environ.get("CELLCACHE_PROTOCOL_SEEDS", "3"))


def disk_use(cell):
    total = 0
    for entry in cell.settings.state_dir.glob("pieces/*/*"):
        with suppress(FileNotFoundError):
            total += -(-entry.stat().st_size // 4096) * 4096
    return total


async def assert_no_orphans(group):
    holdings = await group.holdings()
    for name, manifests in holdings.items():
        cell = group.cells[name]
        await cell.store.settled()
        assert disk_use(cell) == cell.store.ledger.used
        for (block, role), manifest in manifests.items():
            if role is Role.COPY:
                continue
            assert manifest.cells[0] == cell.membership.ranking(block)[0]
            for position, holder in enumerate(manifest.cells):
                theirs = holdings[holder].get((block, Role.MEMBER if position else Role.HOME))
                assert theirs and theirs.placed == manifest.placed, f"{name} holds an orphan"


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_capacity_orphans_and_purges_under_faults_and_plan_changes(tmp_path, seed):
    dice = random.Random(seed)
    library = Library({f"/v{n}": dice.choice([3 * KIB, 200 * KIB, 700 * KIB, 1500 * KIB]) for n in range(30)})
    paths, purges = list(library.sizes), []
    async with MemoryGroup(tmp_path, 5, library, seed, capacity=CAPACITY) as group:
        names = list(group.cells)

        async def watch(name, path):
            known = [
                purge
                for purge in purges
                if purge.path == path and purge.number <= group.cells[name].purges.number
            ]
            with suppress(Broken):
                body = await group.read(name, path)
                editions = range(len(known), library.editions[path] + 1)
                assert any(body == library.body(path, edition) for edition in editions), (
                    "a purged edition came back"
                )

        await group.plan(POOLED)
        group.network.chaos = 0.03
        for _ in range(60):
            await asyncio.gather(
                *(watch(dice.choice(names), paths[int(30 * dice.random() ** 2)]) for _ in range(4))
            )
            if dice.random() < 0.15:  # the order reaches only some cells
                path = dice.choice(paths[:8])
                library.editions[path] += 1
                purges.append(Purge(number=len(purges) + 1, path=path))
                for name in dice.sample(names, 2):
                    await group.cells[name].obey(Orders(purges=purges))
            if dice.random() < 0.08:
                order, cut = dice.sample(names, 5), dice.choice([0, 0, 2])
                await group.plan(dice.choice(RULES), *filter(None, [order[:cut], order[cut:]]))
            for cell in group.cells.values():
                assert cell.store.ledger.used <= CAPACITY
                assert await cell.store.writer.submit(disk_use, cell) <= CAPACITY

        assert all(group.network.faults.values())
        assert any(cell.metrics.evictions for cell in group.cells.values())
        await group.plan(POOLED)
        await group.settle()
        await assert_no_orphans(group)
        for manifests in (await group.holdings()).values():
            for manifest in manifests.values():
                assert manifest.head.headers["etag"] == f'"{library.editions[manifest.head.key]}"'
        for path in paths[:8]:
            assert await group.read(dice.choice(names), path) == library.body(path)


@contextmanager
def failing_halfway(group, name, fault):
    network, clock = group.network, group.cells[name].clock
    with ExitStack() as stack:
        if fault == "one-way link":
            network.deaf.add(name)
            stack.callback(network.deaf.clear)
        elif fault == "slow link":
            network.delays[name] = 0.1
            stack.callback(network.delays.clear)
        elif fault == "stalled disk":
            stack.enter_context(group.stalled_disk(name))
        elif fault.startswith("clock"):
            clock.set(time.time() + (3600 if fault == "clock ahead" else -3600))
            stack.callback(lambda: clock.set(time.time()))
        yield


@pytest.mark.parametrize("seed", range(max(1, SEEDS // 3)))
async def test_every_read_is_right_while_one_cell_after_another_fails_halfway(tmp_path, seed):
    dice = random.Random(seed)
    library = Library({f"/v{n}": dice.choice([3 * KIB, 200 * KIB, 1500 * KIB]) for n in range(16)})
    library.pause = 0.005
    faults = ["one-way link", "slow link", "stalled disk", "clock ahead", "clock behind", "restart"]
    async with MemoryGroup(tmp_path, 4, library, seed, capacity=CAPACITY, peer_timeout=0.5) as group:
        names = list(group.cells)

        async def watch(name, path):
            async with asyncio.timeout(60):
                assert await group.read(name, path) == library.body(path)

        await group.plan(POOLED)
        for step, fault in enumerate(dice.sample(faults, len(faults))):
            victim = dice.choice(names)
            others = [name for name in names if name != victim]
            with failing_halfway(group, victim, fault):
                if fault == "restart":  # the others follow a fill of the victim's
                    library.sizes[cold := f"/cold-{step}"] = 2500 * KIB
                    library.pause = 0.05
                    first = asyncio.create_task(watch(victim, cold))
                    await asyncio.sleep(0.06)
                    following = asyncio.gather(*(watch(name, cold) for name in others))
                    await asyncio.sleep(0.06)
                    assert not first.done()
                    first.cancel()
                    await group.restart(victim)
                    await following
                    library.pause = 0.005
                for _ in range(4):
                    await asyncio.gather(
                        *(watch(name, f"/v{int(16 * dice.random() ** 2)}") for name in names)
                    )
            assert all(cell.store.ledger.used <= CAPACITY for cell in group.cells.values())
        await group.settle()
        await assert_no_orphans(group)


@pytest.mark.parametrize("fault", ["clock ahead", "clock behind"])
async def test_no_cell_freezes_a_changing_object_when_their_clocks_disagree(tmp_path, fault):
    library = Library({"/live": 3 * KIB})
    library.max_age = 1
    async with MemoryGroup(tmp_path, 3, library) as group:
        await group.plan(POOLED)
        for cell in group.cells.values():
            cell.clock.set(time.time())
        with failing_halfway(group, "cell-1", fault):
            for edition in range(2):
                library.editions["/live"] = edition
                async with asyncio.timeout(60):
                    while {await group.read(name, "/live") for name in group.cells} != {
                        library.body("/live")
                    }:
                        await asyncio.sleep(0.1)
                await group.rest()


@pytest.mark.parametrize("lead", [0.5, 1.5, 2.5, 3.5, 4.5])
async def test_two_cells_revalidate_once_however_their_calls_interleave(tmp_path, lead):
    """The home still has the claim from its first fetch. The other cell is `lead` calls ahead of it."""
    library, delay = Library({"/v": 3 * KIB}), 0.04
    library.max_age = 600
    async with MemoryGroup(tmp_path, 2, library) as group:
        await group.plan(Rules(placement="hashed"))
        home, other = group.cells["cell-1"].membership.ranking(block_id("/v", 0))
        await group.read(home, "/v")
        await group.rest()
        for cell in group.cells.values():
            cell.clock.set(time.time() + 1000)
        library.bytes_sent, group.network.delays[home] = 0, delay

        ahead = asyncio.create_task(group.read(other, "/v"))
        await asyncio.sleep(lead * delay)
        assert await group.read(home, "/v") == await ahead == library.body("/v")
        assert library.bytes_sent == 3 * KIB


async def test_a_cell_that_starts_without_the_controller_takes_the_time_from_a_peer(tmp_path):
    async with MemoryGroup(tmp_path, 2, Library({})) as group:
        await group.plan(POOLED)
        group.cells["cell-1"].clock.set(time.time() - 3600)
        await group.settle()
        assert abs(group.cells["cell-2"].clock.now() - (time.time() - 3600)) < 60


@pytest.fixture
async def warm(tmp_path):
    """Five of six cells hold forty protected objects."""
    library = Library({f"/v{n}": 300 * KIB if n % 4 else 2 * KIB for n in range(40)})
    async with MemoryGroup(tmp_path, 6, library, capacity="64MiB") as group:
        await group.plan(POOLED.model_copy(update={"copies": False}), [f"cell-{n}" for n in range(1, 6)])
        for path in [*library.sizes] * 2:
            await group.read("cell-1", path)
            await group.rest()
        await group.settle()
        library.bytes_sent = 0
        yield group


async def assert_all_cached(group, name):
    for path in group.library.sizes:
        assert await group.read(name, path) == group.library.body(path)
    assert group.library.bytes_sent == 0


async def test_a_new_cell_finds_every_block_and_takes_only_its_share(warm):
    await warm.plan(warm.cells["cell-1"].membership.rules)
    await assert_all_cached(warm, "cell-6")
    await warm.settle()

    await assert_no_orphans(warm)
    moved = sum(cell.metrics.repairs for cell in warm.cells.values())
    assert moved == len(warm.cells["cell-6"].store.slots(Role.HOME))
    assert 0 < moved < 40 / 3
    await assert_all_cached(warm, "cell-2")


async def test_a_drained_cell_ends_empty_and_nothing_is_lost(warm):
    await warm.plan(POOLED, [f"cell-{n}" for n in range(1, 6)], draining=["cell-3"])
    await assert_all_cached(warm, "cell-3")
    await warm.settle()

    assert len(warm.cells["cell-3"].store.ledger) == 0
    warm.network.cut_off = {"cell-3", "cell-4"}
    await assert_all_cached(warm, "cell-1")


async def test_blocks_outlive_three_deaths_with_repair_between(warm):
    for name in ["cell-1", "cell-4", "cell-2"]:
        warm.network.cut_off.add(name)
        await assert_all_cached(warm, "cell-5")
        await warm.settle()
    await assert_all_cached(warm, "cell-3")

    warm.network.cut_off.clear()
    await warm.settle()
    await assert_no_orphans(warm)
    await assert_all_cached(warm, "cell-1")


async def test_blocks_are_found_after_the_groups_are_dealt_again(warm):
    await warm.plan(Rules(placement="shared"), ["cell-1", "cell-2", "cell-3", "cell-4"], ["cell-5"])
    await assert_all_cached(warm, "cell-2")
    await warm.settle()
    await assert_no_orphans(warm)
    await assert_all_cached(warm, "cell-2")


async def test_a_group_comes_to_rest_while_a_cell_cannot_be_called(tmp_path):
    library = Library({f"/v{n}": 100 * KIB for n in range(8)})
    async with MemoryGroup(tmp_path, 4, library) as group:
        await group.plan(POOLED)
        for path in [*library.sizes] * 2:
            await group.read("cell-1", path)
            await group.rest()
        library.bytes_sent = 0
        with failing_halfway(group, "cell-2", "one-way link"):
            await group.settle()
            for name in ("cell-1", "cell-2"):
                await assert_all_cached(group, name)
        await group.settle()
        assert "cell-2" in group.cells["cell-2"].membership.active
        await assert_no_orphans(group)
