"""The index spares a cell its disk: at start, at rest, in a purge, and when the disk stalls."""

import asyncio
import os
import signal
import sqlite3
from contextlib import closing

import pytest

from cellcache.messages import Orders, Purge, Rules
from cellcache.placement import Role, Stripe, block_id
from cellcache.placement import group as placement_group
from cellcache.sizes import KIB, MIB
from cellcache_services.cell.protocol import Nothing, Touch, block_name
from cellcache_services.cell.storage import disk
from tests.cell.memory_group import Library, MemoryGroup

POOLED = Rules(placement="pooled", policy="decayed", copies=False)


def files(cells):
    """Each piece's inode and size."""
    return {path: (path.stat().st_ino, path.stat().st_size) for cell in cells for path in cell.pieces()}


@pytest.fixture
def warm_cell(start_cell, origin):
    cell = start_cell(origin=origin.url, sweep_seconds=0.05)
    films = {f"/{number}": origin.publish(f"/{number}", 20 * KIB).body for number in range(30)}
    for path in films:
        cell.get(path)
    cell.settle()
    return cell, films


def assert_all_hits(cell, films, origin):
    asked = len(origin.targets)
    assert {path: cell.get(path).content for path in films} == films
    assert len(origin.targets) == asked


def test_a_piece_is_checked_when_it_comes_off_the_disk_or_changes_and_only_then(warm_cell, origin):
    cell, films = warm_cell
    cell.kill(signal.SIGTERM)
    cell.start()
    assert (cell.metric("pieces"), cell.metric("pieces_checked_total")) == (30, 0)
    for _ in range(3):
        assert_all_hits(cell, films, origin)
    assert cell.metric("pieces_checked_total") == 30

    changed, evicted, *_ = cell.pieces()
    changed.write_bytes(changed.read_bytes()[:-1] + b"?")
    with evicted.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert {path: cell.get(path).content for path in films} == films
    assert cell.metric("damaged_pieces_total") == 1
    assert cell.metric("pieces_checked_total") in (30, 31)  # a file system in memory evicts nothing


@pytest.mark.parametrize("damage", ["deleted", "overwritten", "torn"])
def test_a_damaged_index_is_rebuilt_from_the_pieces(warm_cell, origin, wait_until, damage):
    cell, films = warm_cell
    cell.kill(signal.SIGTERM)
    index = cell.state_dir / "index.sqlite"
    stored = index.read_bytes()
    index.unlink()
    if damage != "deleted":
        index.write_bytes(stored[:4096] * (damage == "torn") + os.urandom(len(stored)))
    cell.start()
    assert_all_hits(cell, films, origin)
    wait_until(lambda: not cell.metric("loading"))
    with closing(sqlite3.connect(index)) as rebuilt:
        assert {key for (key,) in rebuilt.execute("SELECT key FROM pieces")} == set(films)


def test_a_purge_outlasts_a_thousand_others(warm_cell, origin):
    cell, _ = warm_cell
    old = cell.get("/0").headers["etag"]
    origin.resources["/0"].body = b"new"
    paths = ["/0", *(f"/other-{number}" for number in range(1005))]
    purges = [Purge(number=number, path=path) for number, path in enumerate(paths, 1)]
    cell.post("/_cellcache/orders", token=True, content=Orders(purges=purges).model_dump_json(),
              headers={"Content-Type": "application/json"}).raise_for_status()  # fmt: skip
    cell.settle()
    assert cell.request("HEAD", "/0").headers["content-length"] == "3"
    assert cell.get("/0", headers={"If-None-Match": old}).content == b"new"
    assert cell.metric("pieces_checked_total") == 0


def test_a_cell_whose_writes_block_holds_up_no_viewer(start_pool, origin, wait_until):
    pool = start_pool(cells=3, origin=origin.url, peer_timeout=60)
    films = {f"/{number}": origin.publish(f"/{number}", 200 * KIB).body for number in range(12)}
    for path in films:
        pool.cells[0].get(path)
    pool.settle()
    os.mkfifo(pool.cells[2].state_dir / "pieces" / "unfinished")  # opening it blocks for good

    asked = len(origin.targets)
    for cell in pool.cells * 2:  # second views earn stripes, which the stalled cell is part of
        assert {path: cell.get(path, timeout=20).content for path in films} == films
    assert len(origin.targets) == asked
    assert sum(cell.metric("jobs_pending") for cell in pool.cells) > 0
    cold = origin.publish("/cold", 3 * MIB)
    assert pool.cells[2].get("/cold", timeout=20).content == cold.body


def test_a_piece_that_cannot_be_read_in_time_is_fetched_and_delays_no_other(start_cell, origin):
    cell = start_cell(origin=origin.url, peer_timeout=1)
    stuck, other = origin.publish("/stuck", KIB), origin.publish("/other", KIB)
    cell.get("/stuck")
    cell.settle()
    (piece,) = cell.pieces()
    cell.get("/other")
    piece.unlink()
    os.mkfifo(piece)
    assert (cell.get("/stuck").content, cell.get("/other").content) == (stuck.body, other.body)
    assert (len(stuck.requests), len(other.requests)) == (2, 1)


async def test_two_keys_with_one_digest_never_get_each_others_bytes(tmp_path, monkeypatch):
    digest = placement_group._digest
    monkeypatch.setattr(placement_group, "_digest", lambda text: 7 if "/twin" in text else digest(text))
    assert block_id("/twin-a", 0) == block_id("/twin-b", 0)
    library = Library({"/twin-a": 100 * KIB, "/twin-b": 100 * KIB})
    async with MemoryGroup(tmp_path, 3, library) as group:
        await group.plan(POOLED)
        for name in group.cells:
            for path in ["/twin-a", "/twin-a", "/twin-b", "/twin-b"]:
                assert await group.read(name, path) == library.body(path)
                await group.rest()


@pytest.fixture
async def five(tmp_path):
    """Five cells with thirty protected blocks, each spread over all of them."""
    library = Library({f"/v{number}": 512 * KIB for number in range(30)})
    async with MemoryGroup(tmp_path, 5, library, repair_after=3600) as group:
        await group.plan(POOLED)
        for path in [*library.sizes] * 2:
            await group.read("cell-1", path)
            await group.rest()
        for cell in group.cells.values():
            cell.pieces = lambda cell=cell: list(cell.settings.state_dir.glob("pieces/*/*"))
        assert len(files(group.cells.values())) == 150
        library.bytes_sent = 0
        yield group


async def test_sweeps_of_a_healthy_group_open_no_piece(five, monkeypatch):
    for cell in five.cells.values():
        cell.store._checked.clear()
    monkeypatch.setattr(disk, "read_header", lambda _: pytest.fail("a piece was read"))
    for cell in five.cells.values():
        await cell.sweep.run()
        assert (cell.sweep.pending, cell.metrics.pieces_checked) == (0, 0)


async def test_a_reboot_moves_nothing(five):
    before = files(five.cells.values())
    five.network.cut_off = {"cell-3"}
    await five.settle()
    five.network.cut_off = set()
    await five.settle()
    assert files(five.cells.values()) == before


async def test_repair_writes_only_what_is_missing(five):
    lost = five.cells["cell-3"]
    survivors = [cell for cell in five.cells.values() if cell is not lost]
    before = files(survivors)
    five.network.cut_off = {"cell-3"}
    for cell in survivors:
        cell.membership._repair_after = 0
    await five.settle()

    after = files(survivors)
    assert {inode for inode, _ in after.values()} == {inode for inode, _ in before.values()}
    written = sum(size for _, size in after.values()) - sum(size for _, size in before.values())
    assert 0 < written <= 1.5 * sum(size for _, size in files([lost]).values())
    for cell in survivors:
        cell.membership.silent_since["cell-3"] -= 7200
        cell.membership._repair_after = 3600
    five.network.cut_off = {"cell-3", "cell-5"}
    for path in five.library.sizes:
        assert await five.read("cell-2", path) == five.library.body(path)
    assert five.library.bytes_sent == 0

    five.network.cut_off = set()
    await five.settle()
    assert {inode for inode, _ in files(survivors).values()} == {inode for inode, _ in before.values()}


async def test_a_lost_fragment_is_the_only_one_written_again(five):
    cell = five.cells["cell-2"]
    before = files(five.cells.values())
    cell.store.discard(cell.store.slots(Role.MEMBER)[0])
    await five.settle()
    after = files(five.cells.values())
    assert after.keys() == before.keys()
    assert sum(each.metrics.repair_bytes for each in five.cells.values()) == 128 * KIB


async def test_a_touch_that_starts_a_recoding_is_answered_before_it(tmp_path):
    library = Library({"/film": 512 * KIB})
    async with MemoryGroup(tmp_path, 3, library) as group:
        await group.plan(POOLED)
        home = group.cells[group.cells["cell-1"].membership.home(block_id("/film", 0))]
        reader = next(cell for cell in group.cells.values() if cell is not home)
        await group.read(reader.id, "/film")
        await group.rest()
        begun, go_on, place = asyncio.Event(), asyncio.Event(), home.placer.place
        striped = await home.store.open(block_id("/film", 0))
        assert await place(striped.manifest, library.body("/film"), Stripe.replicas(home.id))

        async def place_slowly(*arguments):
            begun.set()
            await go_on.wait()
            return await place(*arguments)

        home.placer.place = place_slowly
        touch = Touch(block_name(block_id("/film", 0)), 10, 512 * KIB)
        assert await asyncio.wait_for(reader.peers.call(home.id, touch), 20) == Nothing()
        await asyncio.wait_for(begun.wait(), 20)
        assert await group.read(reader.id, "/film") == library.body("/film")
        go_on.set()
