"""A group keeps its content through deaths, hangs, restarts and purges."""

import signal
import sqlite3
from contextlib import closing

import httpx

from cellcache import synthetic
from cellcache.sizes import KIB, MIB

FILMS = {
    synthetic.path_for(name, size): synthetic.content(name, size, 0, size)
    for name, size in [(f"film-{n}", size) for n, size in enumerate([2 * MIB + 5, 300 * KIB, 900] * 5)]
}


def assert_all_cached(pool, cells, films=FILMS):
    with pool.origin.counting() as backhaul:
        for number, (path, body) in enumerate(films.items()):
            assert cells[number % len(cells)].get(path).content == body
    assert backhaul.bytes == 0


def stripes(cell):
    """The cells of each piece's stripe, by the cell's index."""
    with closing(sqlite3.connect(cell.state_dir / "index.sqlite")) as index:
        return [cells.split(",") for (cells,) in index.execute("SELECT cells FROM pieces")]


def test_popular_videos_outlive_the_controller_and_two_cells(start_pool, wait_until):
    # Copies would hide a repair that failed.
    pool = start_pool(cells=5, capacity="64MiB", copies=False, repair_after=1, peer_timeout=1)
    for path in FILMS:
        pool.watch(path, times=5)
    pool.settle()
    first, second, *others = pool.cells

    first.pause()
    assert_all_cached(pool, [second, *others])
    pool.controller.kill()
    first.kill()
    assert_all_cached(pool, [second, *others])

    def repaired():
        return all(first.id not in stripe for cell in [second, *others] for stripe in stripes(cell))

    with pool.origin.counting() as backhaul:
        wait_until(
            lambda: not any(cell.stats()["repairs_pending"] for cell in [second, *others]) and repaired()
        )
    assert backhaul.bytes == 0
    second.kill()
    assert_all_cached(pool, others)


def test_a_group_of_three_shares_one_download(start_pool):
    size = 48 * MIB
    path, body = synthetic.path_for("match", size), synthetic.content("match", size, 0, size)
    pool = start_pool(cells=3, strategy="random", cooperate=True, capacity="64MiB")
    with pool.origin.counting() as backhaul:
        for cell in pool.cells:
            assert cell.get(path).content == body
            pool.settle()
    assert backhaul.bytes == size
    for cell in pool.cells:
        assert 0.39 < cell.bytes_on_disk() / size < 0.42
        assert all(cell.metric(f"symbols_{kind}_total") > 0 for kind in ("local", "sent", "received"))


def test_each_cell_can_download_only_its_own_packets(start_pool):
    size = 3 * MIB + 1000
    path, body = synthetic.path_for("match", size), synthetic.content("match", size, 0, size)
    pool = start_pool(
        cells=3, strategy="random", cooperate=True, cooperative_download=True, decoding="gather"
    )
    for cell in pool.cells:
        assert cell.get(path).content == body
    for cell in pool.cells:
        assert 0.39 < cell.stats()["counters"]["origin_bytes"] / size < 0.42


def test_the_cache_is_warm_after_a_restart_and_a_purge_reaches_a_cell_that_was_down(start_pool, wait_until):
    pool = start_pool(cells=3, capacity="64MiB")
    for path in [*FILMS] * 3:
        for cell in pool.cells:
            cell.get(path)
    pool.settle()
    pool.cells[0].kill(signal.SIGTERM)
    for cell in pool.cells[1:]:
        cell.kill()
    for cell in pool.cells:
        cell.start()
    assert_all_cached(pool, pool.cells)

    purged, *kept = FILMS
    absent = pool.cells[2]
    absent.kill()
    pool.controller.post("/v1/purge", json={"path": purged}, token=True).raise_for_status()
    pool.controller.kill()
    absent.start()

    def holders():
        files = [path for cell in pool.cells for path in cell.state_dir.glob("pieces/*/*.*")]
        return [path for path in files if path.exists() and purged.encode() in path.read_bytes()[:400]]

    wait_until(lambda: not holders(), "every piece of the purged object to go")
    with pool.origin.counting() as backhaul:
        assert absent.get(purged).content == FILMS[purged]
    assert backhaul.bytes == len(FILMS[purged])
    assert_all_cached(pool, pool.cells, {path: FILMS[path] for path in kept})


def test_damage_is_repaired_from_peers_and_a_response_outlives_a_peer(start_pool, wait_until):
    size = 24 * MIB
    path, body = synthetic.path_for("final", size), synthetic.content("final", size, 0, size)
    pool = start_pool(cells=3, capacity="256MiB", copies=False, memory=0, sweep_seconds=1)
    pool.cells[0].get(path)
    pool.settle()
    # Damage to the third cell's parity would go unseen until a scrub.
    sources = pool.cells[0].get(path).headers["Cellcache-Sources"].split(",")
    reader, damaged, dying = sorted(pool.cells, key=lambda cell: cell.id in sources)

    with pool.origin.counting() as backhaul:
        files = list(damaged.state_dir.glob("pieces/*/*.*"))
        for file in files:
            flipped = bytearray(file.read_bytes())
            flipped[len(flipped) // 2] ^= 1
            file.write_bytes(flipped)
        assert reader.get(path).content == body
        wait_until(lambda: damaged.metric("damaged_pieces_total") == len(files))
        wait_until(lambda: damaged.stats()["pieces"] == len(files) and not damaged.metric("repairs_pending"))
        wait_until(lambda: all(cell.stats()["pieces"] == len(files) for cell in pool.cells))

        with httpx.stream("GET", reader.url + path, timeout=60) as response:
            parts = response.iter_raw()
            begun = next(parts)
            dying.kill()
            assert begun + b"".join(parts) == body
    assert backhaul.bytes == 0
