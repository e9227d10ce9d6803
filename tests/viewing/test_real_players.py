"""Players that we did not write, through a pool and a slow link.

`-m slow -s` runs the full case and prints it.
"""

import re
import shutil
import subprocess
import time
from contextlib import contextmanager
from statistics import fmean

import httpx
import pytest

from cellcache_loadgen.benchmarks.peers import nginx, slow_link
from cellcache_loadgen.benchmarks.peers.process import free_ports
from cellcache_loadgen.viewers.titles import KBPS
from tests.support.running import running_pool
from tests.viewing import hls_js

pytestmark = pytest.mark.skipif(
    not (shutil.which("ffmpeg") and shutil.which("nginx", path="/usr/sbin:/usr/local/sbin:/usr/bin")),
    reason="install ffmpeg and nginx to test with players",
)


def encode(folder, seconds, segment_seconds):
    """One title as DASH and as HLS.

    The picture is tiny and padded to each bit rate, so decoding costs nothing.
    """
    command = f"ffmpeg -v error -f lavfi -i testsrc=size=96x54:rate=5:duration={seconds}".split()
    for index, kbps in enumerate(KBPS):
        command += [
            "-map",
            "0",
            *(part for flag in ("b", "maxrate", "bufsize") for part in (f"-{flag}:v:{index}", f"{kbps}k")),
        ]
    command += (
        f"-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {5 * segment_seconds} -nal-hrd vbr".split()
    )
    command += f"-x264-params filler=1 -f dash -seg_duration {segment_seconds} -use_timeline 0".split()
    command += ["-hls_playlist", "1"]
    folder.mkdir(parents=True)
    subprocess.run([*command, "-adaptation_sets", "id=0,streams=v", folder / "index.mpd"], check=True)
    assert (folder / "chunk-stream1-00002.m4s").stat().st_size == pytest.approx(
        150_000 * segment_seconds, rel=0.1
    )


@contextmanager
def origin_behind_a_link(folder, seconds, segment_seconds):
    """nginx, with five titles that are links to one."""
    encode(folder / "media/1", seconds, segment_seconds)
    for title in "2345":
        (folder / "media" / title).symlink_to("1")
    [port] = free_ports(1)
    headers = 'add_header Access-Control-Allow-Origin "*"; add_header Cache-Control max-age=3600;'
    site = f"server {{ listen 127.0.0.1:{port}; root {folder}/media; {headers} }}"
    with nginx.running(folder / "origin", site, port) as origin, slow_link.running(origin.url) as link:
        yield link


def warm(entry, folder, titles):
    names = ["media_1.m3u8", *sorted(path.name for path in (folder / "media/1").glob("*-stream1*"))]
    with httpx.Client(follow_redirects=True, trust_env=False) as client:
        for title in titles:
            for name in names:
                client.get(f"{entry}/{title}/{name}").raise_for_status()


def watch(browser, link, entry, titles, gap, seconds):
    with hls_js.tabs(browser, len(titles)) as tabs:
        link.rate, link.round_trip, before = slow_link.megabits(3), 0.04, link.bytes_crossed
        for tab, title in zip(tabs, titles, strict=True):
            hls_js.play(tab, f"{entry}/{title}/master.m3u8")
            time.sleep(gap)  # the audience's arrivals
        seen = [hls_js.seen_at_the_end(tab, seconds) for tab in tabs]
    smooth = sum(not each["stalls"] and not each["failure"] for each in seen)
    kbps = fmean(fmean(each["bitrates"] or [0]) for each in seen) / 1000
    print(
        f"\n{smooth} of {len(seen)} without a stall, {kbps:.0f} kbit/s, {link.bytes_crossed - before:,} bytes"
    )
    for title, each in zip(titles, seen, strict=True):
        played = " ".join(str(bitrate // 1000) for bitrate in each["bitrates"])
        print(f"title {title}: started in {each['started'] or 0:.1f} s, {each['stalls']} stalls, {played}")
    return smooth, seen


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("players")
    with (
        origin_behind_a_link(folder, seconds=8, segment_seconds=2) as link,
        running_pool(cells=2, origin=link.url, backhaul="3Mbit", content_steering=True) as pool,
    ):
        warm(f"{pool.controller.url}/watch", folder, "12")
        yield link, pool


def test_hls_js_is_offered_what_is_cached_and_plays_it_without_a_stall(browser, stage):
    link, pool = stage
    smooth, seen = watch(browser, link, f"{pool.controller.url}/watch", "112", gap=0.5, seconds=6)
    assert smooth == 3, seen
    assert all(len(each["offered"]) == 2 and each["offered"][1] < 1_500_000 for each in seen), seen


def test_gstreamer_gets_a_filtered_mpd_and_plays_all_of_it(stage):
    if not shutil.which("gst-launch-1.0"):
        pytest.skip("install gstreamer1.0-tools, -plugins-base, -plugins-good and -libav")
    _, pool = stage
    url = f"{pool.cells[0].url}/2/index.mpd?user=gst"
    assert re.findall(r'bandwidth="(\d+)000"', httpx.get(url, trust_env=False).text) == ["400", "1200"]
    player = ["gst-launch-1.0", "-v", "playbin3", f"uri={url}", "video-sink=fakesink silent=false sync=false"]
    played = subprocess.run(player, capture_output=True, text=True, timeout=120)
    assert played.returncode == 0, played.stderr
    assert len(set(re.findall(r"chain .*? pts: ([\d:.]+)", played.stdout))) == 8 * 5


def test_hls_js_outlives_its_cell(browser, stage):
    link, pool = stage
    link.rate = None
    with hls_js.tabs(browser, 1) as [tab]:
        with tab.expect_response(re.compile("/steering/hls")):
            hls_js.play(
                tab, f"{pool.controller.url}/watch/1/master.m3u8", maxBufferLength=2, maxMaxBufferLength=2
            )
        host = hls_js.seen_at_the_end(tab, 0.1)["hosts"][0]
        next(cell for cell in pool.cells if cell.url.endswith(host)).kill()
        seen = hls_js.seen_at_the_end(tab, 7)
    assert seen["failure"] is None and seen["hosts"][-1] != host


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("cache", ["cellcache", "nginx"])
def test_twelve_of_hls_js_on_three_megabits(browser, tmp_path, cache):
    with origin_behind_a_link(tmp_path, seconds=40, segment_seconds=4) as link:
        pool = running_pool(cells=3, origin=link.url, backhaul="3Mbit")
        with pool if cache == "cellcache" else nginx.cache(tmp_path / "cache", link.url) as running:
            entry = f"{running.controller.url}/watch" if cache == "cellcache" else running.url
            warm(entry, tmp_path, "123")
            smooth, seen = watch(browser, link, entry, "121341251321", gap=1, seconds=38)  # by Zipf's law
    assert smooth >= 11 if cache == "cellcache" else smooth < 11, seen
