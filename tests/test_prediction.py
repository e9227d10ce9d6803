"""What the simulator predicts from nginx's default log is what a live pool fetches for the same traffic."""

import random
import shutil
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import httpx
import pytest

from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.peers import nginx
from cellcache_loadgen.benchmarks.peers.process import HOST, free_ports
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import ReadOptions, read_trace
from tests.support.running import running_pool

pytestmark = pytest.mark.skipif(not shutil.which("nginx"), reason="needs nginx")

CELLS, CAPACITY = 3, 256 * MIB
TITLES, SEGMENTS = 3, 16
CHOICES = [0, 0, 1, 0, 2, 1, 0, 0, 2, 1]
"""The title that each viewer watches."""


class Ask(NamedTuple):
    path: str
    range: str | None = None


def lengths(title):
    chance = random.Random(title)
    return [chance.randrange(1500, 3500) * 188 for _ in range(SEGMENTS)]


def watched(chance):
    """The segments of one viewer, who may skip some and may leave early."""
    skip = chance.randrange(2, SEGMENTS)
    return [n for n in range(chance.randrange(6, SEGMENTS + 1)) if not skip <= n < skip + 3]


def segmented(title, chance, folder="hls", query=""):
    yield Ask(f"/{folder}/{title}/index.m3u8{query}")
    yield from (Ask(f"/{folder}/{title}/seg-{n}.ts{query}") for n in watched(chance))


def signed(title, chance):
    query = f"?md5={chance.getrandbits(96):x}&expires={1_800_000_000 + chance.randrange(9999)}"
    yield from segmented(title, chance, "signed", query)


def byte_range(title, chance):
    spans = list(pairwise(accumulate(lengths(title), initial=0)))
    yield Ask(f"/ranges/{title}/index.m3u8")
    yield from (Ask(f"/ranges/{title}/film.ts", f"{spans[n][0]}-{spans[n][1] - 1}") for n in watched(chance))


def mp4(title, chance):
    """A probe, the index at the end, the opening, and two seeks, of which the last plays to the end."""
    path, size = f"/mp4/{title}.mp4", sum(lengths(title))
    seek = chance.randrange(size // 4, size // 2)
    yield Ask(path, "0-1")
    yield Ask(path, f"{size - 60 * KIB}-")
    yield Ask(path, f"0-{chance.randrange(size // 8, size // 4)}")
    yield Ask(path, f"{seek}-{seek + chance.randrange(size // 8, size // 4)}")
    yield Ask(path, f"{chance.randrange(3 * size // 4, 7 * size // 8)}-")


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    for title in range(TITLES):
        files = {f"{kind}/{title}/index.m3u8": 0 for kind in ("hls", "signed", "ranges")}
        files |= dict.fromkeys((f"ranges/{title}/film.ts", f"mp4/{title}.mp4"), sum(lengths(title)))
        for kind in ("hls", "signed"):
            files |= {f"{kind}/{title}/seg-{n}.ts": size for n, size in enumerate(lengths(title))}
        for name, size in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(random.Random(name).randbytes(size) or b"#EXTM3U\n#EXT-X-ENDLIST\n")
    return folder


@pytest.fixture(scope="module")
def pool(media):
    with running_pool(cells=CELLS, capacity=f"{CAPACITY}B", media=media, ignore_query="md5,expires") as pool:
        yield pool


def playbacks(player) -> Iterator[tuple[int, list[Ask]]]:
    for viewer, title in enumerate(CHOICES):
        yield viewer, list(player(title, random.Random(viewer)))


def fetch(client, base, ask, **options):
    headers = {"Range": f"bytes={ask.range}"} if ask.range else {}
    return client.get(base + ask.path, headers=headers, **options).raise_for_status()


def log_of_nginx(player, media, folder):
    """Each viewer comes from an address of its own."""
    [port] = free_ports(1)
    with nginx.running(
        folder, f"server {{ listen {HOST}:{port}; root {media}; access_log access.log; }}", port
    ):
        for viewer, asks in playbacks(player):
            transport = httpx.HTTPTransport(local_address=f"127.0.0.{viewer + 2}", verify=False)
            with httpx.Client(transport=transport, trust_env=False) as client:
                for ask in asks:
                    fetch(client, f"http://{HOST}:{port}", ask)
                client.head(f"http://{HOST}:{port}/")  # nginx has logged the requests before this one
    return folder / "access.log"


def live_backhaul(player, pool):
    """Each viewer asks the controller once, and stays on the cell that it names."""
    with httpx.Client(timeout=60, trust_env=False) as client, pool.origin.counting() as backhaul:
        for viewer, asks in playbacks(player):
            first = httpx.URL(f"{pool.controller.url}/watch{asks[0].path}").copy_add_param("user", viewer)
            cell = httpx.URL(client.get(first).headers["location"])
            for ask in asks:
                fetch(client, f"http://{cell.netloc.decode()}", ask)
    return backhaul.bytes


@pytest.mark.parametrize("player", [segmented, byte_range, mp4, signed])
def test_predicted_backhaul_is_within_a_fifth_of_the_live_one(player, media, pool, tmp_path):
    log = log_of_nginx(player, media, tmp_path / "nginx")
    trace = read_trace(log, ReadOptions(ignore_query=("md5", "expires")))
    predicted = simulate(trace, Scenario(cells=CELLS, capacity=Capacity(CAPACITY), train=0))
    live = live_backhaul(player, pool)
    print(f"{player.__name__}: predicted {predicted.origin_bytes:,}, live {live:,}")
    assert live < 0.7 * predicted.served_bytes, "the traffic should leave a cache something to save"
    assert predicted.origin_bytes == pytest.approx(live, rel=0.2)
