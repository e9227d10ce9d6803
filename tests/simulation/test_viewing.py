"""Ranges and playbacks in the simulator, on traces short enough to work out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from cellcache.placement.titles import title_part
from cellcache.planning import Options
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import Trace

ROOMY = Scenario(cells=3, capacity=Capacity(100 * MIB), train=0)
STORES_NOTHING = replace(ROOMY, capacity=Capacity(KIB))


def log(*rows: tuple[float, int, str, int, int], size: int = 10 * MIB + 5) -> Trace:
    """Rows of time, user, object, and the start and stop of the bytes sent."""
    time, user, names, start, stop = zip(*rows, strict=True)
    objects = sorted(set(names))
    return Trace(
        time=np.array(time, float),
        user=np.array(user, np.int32),
        object=np.array([objects.index(name) for name in names], np.int32),
        users=[f"user-{number}" for number in range(max(user) + 1)],
        objects=objects,
        sizes=np.full(len(objects), size),
        range_start=np.array(start),
        range_end=np.array(stop) - 1,
    )


@pytest.mark.parametrize("strategy", ["adaptive", "hash"])
def test_a_range_fetches_the_whole_of_the_blocks_that_it_touches_and_no_other(strategy):
    trace = log(
        (0, 0, "/a.mp4", MIB - 1, MIB + 1),
        (1, 1, "/a.mp4", 10 * MIB, 10 * MIB + 2),
        (2, 2, "/a.mp4", 0, 2 * MIB),
        (3, 2, "/b.mp4", 0, 0),
    )
    result = simulate(trace, replace(ROOMY, strategy=strategy))
    assert (result.requests, result.misses) == (4, 2)
    assert (result.origin_bytes, result.served_bytes) == (2 * MIB + 5, 2 * MIB + 4)


def test_a_block_that_is_not_stored_is_held_for_the_viewer_who_is_in_it():
    step = 256 * KIB
    playing = [(4.0 * n, 0, "/a.mp4", n * step, (n + 1) * step) for n in range(8)]
    assert simulate(log(*playing), STORES_NOTHING).origin_bytes == 2 * MIB
    another, later = (29, 1, "/a.mp4", MIB, MIB + 1), (70, 0, "/a.mp4", MIB, MIB + 1)
    assert simulate(log(*playing, another, later), STORES_NOTHING).origin_bytes == 4 * MIB


def segments(count: int, apart: float) -> Trace:
    return log(*[(apart * n, 0, f"/film/seg-{n}.ts", 0, KIB) for n in range(count)], size=KIB)


def cells_used(trace: Trace, **changes) -> int:
    """Each of the cells stores nothing and has no peers, so it sends only to its own viewers."""
    scenario = replace(STORES_NOTHING, strategy="random", options=Options(), **changes)
    return sum(map(bool, simulate(trace, scenario).cell_bytes.values()))


def test_a_playback_stays_on_its_cell_and_a_long_pause_ends_it():
    scenario = replace(ROOMY, strategy="hash")
    assert simulate(segments(60, 4), scenario).peer_bytes == pytest.approx(40 * KIB, abs=12 * KIB)
    assert simulate(segments(60, 400), scenario).peer_bytes == 0


def test_a_playback_moves_when_its_cell_is_lost():
    moved = [cells_used(segments(60, 4), fail_at=0.5, fail_cell=f"cell-{n}") for n in (1, 2, 3)]
    assert sorted(moved) == [1, 1, 2]


def test_origin_bytes_are_told_for_each_counted_row():
    trace = log((10, 0, "/a.mp4", 0, 5), (3599, 1, "/a.mp4", 0, 7), (7300, 0, "/a.mp4", MIB, 3 * MIB))
    assert simulate(trace, replace(ROOMY, train=0.34), by_row=True).fetched.tolist() == [0, 2 * MIB]


@pytest.mark.parametrize(
    ("playlist", "segment", "number"),
    [
        ("/films/up/master.m3u8", "/films/up/720p/seg-12.ts", 12),
        ("/films/up/index.m3u8", "/films/up/index7.ts", 7),
        ("/hls/up2.m3u8", "/hls/up2_720p_012.ts", 12),
        ("/up/manifest.mpd", "/up/chunk-stream0-00003.m4s", 3),
        ("/vod/up.mp4/master.m3u8", "/vod/up.mp4/seg-41-v1-a1.ts", 41),
        ("/up/playlist.m3u8", "/up/00005.ts", 5),
    ],
)
def test_segments_belong_to_their_playlists_title(playlist, segment, number):
    assert title_part(segment).title == title_part(playlist).title
    assert title_part(segment).number == number


@pytest.mark.parametrize(
    "pattern",
    [
        "/hls/film{}-001.ts",
        "/hls/{}_001.ts",
        "/{}/seg1.ts",
        "/v{}/seg1.ts",
        "/seg1.ts?film={}",
        "/videos/{}.mp4",
    ],
)
def test_titles_that_share_a_folder_stay_apart(pattern):
    assert title_part(pattern.format(1)).title != title_part(pattern.format(2)).title
