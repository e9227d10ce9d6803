"""`cellcache get` and the cells' packet routes, on real processes."""

import hashlib
import random
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from cellcache import synthetic
from cellcache.coding import Fragment
from cellcache.sizes import MIB
from cellcache_client import Client
from tests.support.command import reserved_port
from tests.support.running import running_pool

SIZE = 6 * MIB + 77
PATH = synthetic.path_for("film", SIZE)
FILM = synthetic.content("film", SIZE)


@pytest.fixture(scope="module")
def group():
    with running_pool(cells=3, strategy="random", cooperate=True) as pool:
        yield pool


def describe(cell, path=PATH):
    return cell.get("/_cellcache/object", params={"target": path})


def test_a_film_comes_from_all_three_cells_and_leaves_the_origin_once(group, cellcache, tmp_path):
    with group.origin.counting() as backhaul:
        cold = cellcache("get", f"{group.controller.url}/watch{PATH}", "--json").json()
        warm = cellcache("get", group.cells[1].url + PATH, "-o", "again", "--json").json()
    assert (tmp_path / "film").read_bytes() == (tmp_path / "again").read_bytes() == FILM
    assert cold["sha256"] == hashlib.sha256(FILM).hexdigest()
    assert (len(warm["cells"]), warm["fallback"]) == (3, None)
    assert backhaul.bytes < 1.25 * SIZE


def test_a_stored_fragment_and_minted_packets_are_of_one_code(group):
    cell = group.cells[0]
    about = {"target": PATH, "version": describe(cell).json()["version"], "block": 0}
    stored = Fragment.parse(cell.get("/_cellcache/fragment", params=about).content)
    more = about | {"symbols": stored.code.symbols, "ids": "5000-5179"}
    minted = Fragment.parse(cell.get("/_cellcache/mint", params=more).content)
    parts = [(fragment.ids, fragment.payloads) for fragment in (stored, minted)]
    assert stored.code.decode(parts, stored.digest) == FILM[:MIB]


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"version": "older"}, 412),
        ({"block": 7}, 404),
        ({"block": -1}, 422),
        ({"ids": "0-999999999"}, 422),
        ({"ids": "9-1"}, 422),
        ({"ids": "2147483648"}, 422),
        ({"symbols": 0}, 422),
        ({"target": "film"}, 422),
        ({"target": "/_cellcache/stats"}, 404),
        ({"target": "/missing"}, 409),
    ],
)
def test_a_bad_request_for_packets_gets_a_problem(group, change, status):
    cell = group.cells[0]
    good = {
        "target": PATH,
        "version": describe(cell).json()["version"],
        "block": 0,
        "symbols": 8,
        "ids": "0-7",
    }
    response = cell.get("/_cellcache/mint", params=good | change)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")


def test_each_fault_is_one_line_and_leaves_no_file(group, cellcache, tmp_path):
    url = group.cells[0].url
    assert "404" in cellcache("get", f"{url}/missing.mp4").refusal()
    assert "not an HTTP URL" in cellcache("get", "film.mp4").refusal()
    assert "cannot write" in cellcache("get", url + PATH, "-o", "no/such/folder").refusal()
    with reserved_port() as port:
        assert "no answer" in cellcache("get", f"http://127.0.0.1:{port}/film.mp4").refusal()
    assert not list(tmp_path.iterdir())


async def test_a_server_that_is_no_cell_gives_a_plain_download(group, tmp_path):
    async with Client() as client:
        done = await client.download(group.origin.url + PATH, tmp_path / "film")
    assert (tmp_path / "film").read_bytes() == FILM
    assert done.fallback


@pytest.mark.parametrize("strategy", ["preference", "adaptive"])
async def test_a_download_outlives_a_cell(strategy, start_pool, tmp_path):
    pool, size = start_pool(cells=3, strategy=strategy, rate_limit="16MiB"), 20 * MIB
    path = synthetic.path_for("long", size)
    pool.watch(path)

    def kill_early(written, _):
        if written == 2 * MIB:
            pool.cells[0].kill()

    async with Client() as client:
        done = await client.download(pool.cells[0].url + path, tmp_path / "long", progress=kill_early)
    assert (tmp_path / "long").read_bytes() == synthetic.content("long", size)
    assert (len(done.cells), done.fallback) == (3, None)


async def test_an_object_that_cells_may_not_store_comes_plainly(start_pool, tmp_path):
    private = random.Random(0).randbytes(2 * MIB)

    class Origin(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Cache-Control", "private")
            self.send_header("Content-Length", str(len(private)))
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(private)

    with ThreadingHTTPServer(("127.0.0.1", 0), Origin) as origin:
        Thread(target=origin.serve_forever, daemon=True).start()
        pool = start_pool(cells=1, origin=f"http://127.0.0.1:{origin.server_port}")
        async with Client() as client:
            done = await client.download(f"{pool.controller.url}/watch/mine.mp4", tmp_path / "mine")
        origin.shutdown()
    assert (tmp_path / "mine").read_bytes() == private
    assert (done.cells, bool(done.fallback)) == ({}, True)
