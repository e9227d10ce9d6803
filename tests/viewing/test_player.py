"""The modelled player, and `cellcache play`."""

import pytest

from cellcache_loadgen.benchmarks.peers import slow_link
from cellcache_loadgen.viewers import PlayerModel, titles
from cellcache_loadgen.viewers.adaptation import Screen, Throughput, should_abandon
from tests.support.running import running_origin

BITRATES = [400_000, 1_200_000, 3_000_000]


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    titles.write(media, ["film"], segments=3, seconds=1)
    with running_origin(media=media) as running:
        yield running


def test_a_stall_lasts_from_the_empty_buffer_to_the_next_segment():
    screen = Screen()
    for arrival in (1, 4, 12, 13):
        screen.add(4, arrival)
    assert (screen.started, screen.stalls, screen.stalled_seconds, screen.buffered(14)) == (1, 1, 3, 6)


@pytest.mark.parametrize(("kbps", "rung"), [(100, 0), (1490, 0), (1510, 1), (3760, 2)])
def test_it_takes_the_best_rendition_under_four_fifths_of_its_throughput(kbps, rung):
    throughput = Throughput(PlayerModel())
    throughput.sample(kbps * 125, 1)
    assert throughput.choose(BITRATES) == rung


def test_it_abandons_only_a_download_that_would_outlast_its_buffer():
    assert [should_abandon(100, 500, elapsed=1, buffered=seconds) for seconds in (3.9, 4.1)] == [True, False]


def test_a_link_below_the_lowest_rendition_stalls_it(origin, cellcache):
    with slow_link.running(origin.url, rate=slow_link.megabits(0.3)) as link:
        seen = cellcache("play", f"{link.url}/film/index.m3u8", "--viewers", 1, "--json").json()
    assert (seen["without_stall"], seen["stalls"], seen["mean_kbps"]) == (0, 2, 400)
    assert seen["startup_p50_seconds"] > 1.2


def test_a_playback_that_fails_says_why(origin, cellcache):
    outcome = cellcache("play", f"{origin.url}/none.m3u8", "--viewers", 1)
    assert outcome.returncode == 1 and "status 404 for /none.m3u8" in outcome.stderr
    assert "playlist's URL" in cellcache("play", "film.m3u8").refusal()
