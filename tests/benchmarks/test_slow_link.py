"""The emulated link that benchmarks rest on. Times are bounded from below only, which load cannot break."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from cellcache import synthetic
from cellcache_loadgen.benchmarks.peers import slow_link
from tests.support.running import running_origin

SIZE = 100_000
PATH = synthetic.path_for("clip", SIZE)
BODY = synthetic.content("clip", SIZE, 0, SIZE)


@pytest.fixture(scope="module")
def origin():
    with running_origin() as origin:
        yield origin


@pytest.fixture
def client():
    with httpx.Client(trust_env=False, timeout=60) as client:
        yield client


def test_connections_share_the_rate_and_their_bytes_are_counted(origin, client):
    with slow_link.running(origin.url, rate=1_000_000) as link, ThreadPoolExecutor(4) as threads:
        began = time.monotonic()
        bodies = list(threads.map(lambda _: client.get(link.url + PATH).content, range(4)))
        assert time.monotonic() - began > 0.35
    assert bodies == [BODY] * 4
    assert 4 * SIZE < link.bytes_crossed < 4 * (SIZE + 1000)


def test_a_short_download_is_not_queued_behind_a_long_one(origin, client):
    with (
        slow_link.running(origin.url, rate=1_000_000) as link,
        httpx.stream("GET", link.url + synthetic.path_for("film", 10**9), trust_env=False),
    ):
        assert client.get(link.url + PATH).content == BODY


def test_a_new_connection_costs_one_more_round_trip(origin, client):
    with slow_link.running(origin.url, round_trip=0.1) as link:
        first, second = (client.head(link.url + PATH).elapsed.total_seconds() for _ in range(2))
    assert first >= 0.2
    assert second >= 0.1
    assert link.connections_opened == 1


def test_a_cut_link_is_silent_until_it_is_mended(origin, client):
    with slow_link.running(origin.url) as link:
        link.cut = True
        with pytest.raises(httpx.ReadTimeout):
            client.get(link.url + PATH, timeout=0.3)
        assert link.bytes_crossed == 0
        link.cut = False
        assert client.get(link.url + PATH).content == BODY
