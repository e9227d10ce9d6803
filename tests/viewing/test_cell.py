"""Playlists and segments through real cells, with a link of 2 Mbit/s declared."""

import gzip
import random
import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin

import httpx
import pytest

from cellcache import playlists
from cellcache.sizes import MIB
from cellcache_loadgen.benchmarks.peers import slow_link
from tests.cell.scripted_origin import scripted_origin
from tests.playlists import generated
from tests.support.running import running_pool
from tests.support.waiting import wait_until

KBPS = (400, 2400, 6000)
NOT_UNDERSTOOD = 'playlists_total{outcome="not-understood"}'
HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture(scope="module")
def origin():
    with scripted_origin() as running:
        yield running


@pytest.fixture(scope="module")
def pool(origin):
    with running_pool(cells=2, origin=origin.url, backhaul="2Mbit") as running:
        yield running


def publish(origin, title, name="all.m3u8", **habits):
    variants = "".join(f"#EXT-X-STREAM-INF:BANDWIDTH={kbps}000\n{kbps}.m3u8\n" for kbps in KBPS)
    for kbps in KBPS:
        listed = "".join(f"#EXTINF:1,\n{kbps}-{number}.ts\n" for number in range(4))
        origin.publish(f"/{title}/{kbps}.m3u8", body=f"#EXTM3U\n{listed}#EXT-X-ENDLIST\n".encode())
        for number in range(4):
            origin.publish(f"/{title}/{kbps}-{number}.ts", 2000)
    return origin.publish(f"/{title}/{name}", body=f"#EXTM3U\n#EXT-X-VENDOR:1\n{variants}".encode(), **habits)


def cache(cell, title, kbps):
    for number in range(4):
        cell.get(f"/{title}/{kbps}-{number}.ts").raise_for_status()


def offered(response):
    return [int(kbps) for kbps in re.findall(r"BANDWIDTH=(\d+)000", response.raise_for_status().text)]


def metric(cell, name):
    found = re.search(rf"^cellcache_{name} (.+)", cell.get("/_cellcache/metrics").text, re.MULTILINE)
    return float(found[1]) if found else 0


def test_a_rendition_that_another_cell_cached_is_offered_and_one_beyond_the_link_is_not(
    origin, pool, cellcache
):
    publish(origin, "held")
    assert offered(pool.cells[0].get("/held/all.m3u8")) == [400]
    cache(pool.cells[1], "held", 2400)
    wait_until(lambda: offered(pool.cells[0].get("/held/all.m3u8?user=ada")) == [400, 2400], "the offer")
    pool.cells[0].get("/held/2400-0.ts?user=ada")

    stats = wait_until(lambda: (seen := pool.stats())["viewers"]["playbacks"] and seen, "a report")
    assert stats["link"]["capacity_mbps"] == 2
    [title] = [each for each in stats["viewers"]["titles"] if each["title"] == "/held/all.m3u8"]
    assert [each["cached"] for each in title["renditions"]] == [0, 1, 0]
    said = cellcache("status", "--controller", pool.controller.url, "--token", pool.token).stdout
    assert "of 2.0 Mbit/s in use" in said and re.search(r"400k \d+%, 2400k 100%, 6000k 0%", said), said
    assert re.search(r"ada +/held/all.m3u8 +left out of the playlist +2,400 of 6,000", said)
    assert '"ada"' not in pool.controller.get("/v1/stats").text
    assert "cellcache_controller_link_capacity_mbps 2.0" in pool.controller.get("/metrics").text


def test_a_changed_playlist_has_its_own_validator_and_length_and_is_not_kept(origin, pool):
    source, cell = (
        publish(origin, "own", headers=HOUR | {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}),
        pool.cells[0],
    )
    fitted = cell.get("/own/all.m3u8", headers={"If-None-Match": source.tag})
    assert fitted.text == "#EXTM3U\n#EXT-X-VENDOR:1\n#EXT-X-STREAM-INF:BANDWIDTH=400000\n400.m3u8\n"
    assert fitted.headers["etag"] != source.tag and "last-modified" not in fitted.headers
    assert "no-store" in fitted.headers["cache-control"]
    assert cell.request("HEAD", "/own/all.m3u8").headers["content-length"] == str(len(fitted.content))
    assert cell.get("/own/all.m3u8", headers={"If-None-Match": fitted.headers["etag"]}).status_code == 304
    assert cell.get("/own/all.m3u8", headers={"Range": "bytes=60-"}).content == fitted.content[60:]

    same = cell.get("/own/400.m3u8")
    assert same.content == origin.resources["/own/400.m3u8"].body
    assert (same.headers["etag"], same.headers["cache-control"]) == (
        origin.resources["/own/400.m3u8"].tag,
        "max-age=3600",
    )


@pytest.mark.parametrize(
    "habits",
    [
        {"headers": {"Cache-Control": "no-store"}},
        {"headers": {"Cache-Control": "private"}, "length": False},
        {"length": False, "tagged": False, "ranges": False},
        {"name": "manifest", "headers": HOUR | {"Content-Type": "application/x-mpegURL"}},
        {"headers": {"Cache-Control": "no-store", "Content-Encoding": "gzip"}},
    ],
    ids=["no-store", "private", "chunked", "known by its type", "compressed"],
)
def test_a_playlist_is_fitted_however_the_origin_sends_it(origin, pool, habits):
    title = f"untidy{len(origin.resources)}"
    source = publish(origin, title, **habits)
    if "Content-Encoding" in source.headers:
        source.body = gzip.compress(source.body)
    for headers in ({}, {"Range": "bytes=0-"} if "Content-Encoding" not in source.headers else {}):
        assert offered(pool.cells[0].get(f"/{title}/{habits.get('name', 'all.m3u8')}", headers=headers)) == [
            400
        ]


def test_no_transform_is_obeyed_from_either_side(origin, pool):
    plain = publish(origin, "plain", headers={"Cache-Control": "max-age=60, no-transform"})
    assert pool.cells[0].get("/plain/all.m3u8?user=ada").content == plain.body
    asked = publish(origin, "asked")
    assert (
        pool.cells[0].get("/asked/all.m3u8", headers={"Cache-Control": "no-transform"}).content == asked.body
    )


@pytest.mark.parametrize("cache_control", ["max-age=60", "no-store"])
@pytest.mark.parametrize(
    "body",
    [
        b"<html>Sign in</html>",
        b'<!DOCTYPE MPD [<!ENTITY a "b">]><MPD>&a;</MPD>',
        b"#EXTM3U\n" + b"#EXTINF:1,\na.ts\n" * (playlists.MAX_BYTES // 15),
    ],
    ids=["malformed", "entities", "too large"],
)
def test_a_playlist_that_is_not_understood_passes_untouched_and_is_counted(origin, pool, body, cache_control):
    path, cell = f"/bad/{len(origin.resources)}.mpd", pool.cells[0]
    origin.publish(
        path, body=body, headers={"Cache-Control": cache_control}, length=cache_control != "no-store"
    )
    before = metric(cell, NOT_UNDERSTOOD)
    assert cell.get(f"{path}?user=ada").content == body
    assert metric(cell, NOT_UNDERSTOOD) == before + 1


def test_absolute_urls_lead_through_the_cell_and_a_playback_keeps_its_user(origin, pool):
    key = f'#EXT-X-KEY:METHOD=AES-128,URI="{origin.url}/key"'
    origin.publish("/abs/v.m3u8", body=f"#EXTM3U\n{key}\n#EXTINF:1,\n{origin.url}/abs/0.ts\n".encode())
    segment = origin.publish("/abs/0.ts", 1000)
    playlist = pool.watch("/abs/v.m3u8", user="grace")
    assert playlist.text == f"#EXTM3U\n{key}\n#EXTINF:1,\n/abs/0.ts?user=grace\n"
    assert (
        httpx.get(urljoin(str(playlist.url), "/abs/0.ts?user=grace"), trust_env=False).content == segment.body
    )
    wait_until(
        lambda: pool.controller.get("/v1/users/grace", token=True).json()["requests"] == 2, "the report"
    )


def test_the_next_segment_is_prefetched_and_no_more(origin, pool):
    publish(origin, "next")
    pool.cells[0].get("/next/400.m3u8")
    pool.cells[0].get("/next/400-0.ts")
    wait_until(lambda: origin.resources["/next/400-1.ts"].requests, "the prefetch")
    pool.cells[0].get("/next/400-1.ts")
    wait_until(lambda: origin.resources["/next/400-2.ts"].requests, "the next prefetch")
    assert [len(origin.resources[f"/next/400-{number}.ts"].requests) for number in range(4)] == [1, 1, 1, 0]


def test_a_favourite_gets_a_better_rendition_when_the_link_is_idle(origin, pool):
    publish(origin, "liked")
    cache(pool.cells[0], "liked", 400)
    for user in "abc":
        assert offered(pool.cells[0].get(f"/liked/all.m3u8?user={user}")) == [400]
        pool.cells[0].get(f"/liked/400-0.ts?user={user}")
    wait_until(lambda: origin.resources["/liked/2400-3.ts"].requests, "the better rendition")
    wait_until(lambda: 2400 in offered(pool.cells[0].get("/liked/all.m3u8?user=d")), "a better offer")


def test_a_player_that_has_every_rendition_is_paced_and_told_its_ceiling(origin, pool):
    publish(origin, "paced", headers={"Cache-Control": "no-transform"})
    origin.publish("/paced/400-0.ts", 100_000)
    cell = pool.cells[0]
    cell.get("/paced/400-0.ts")
    for name in ("all", "400"):
        cell.get(f"/paced/{name}.m3u8?user=eve")
    began = time.monotonic()
    hit = cell.get("/paced/400-0.ts?user=eve")
    assert hit.headers["cmsd-dynamic"] == f'"{cell.id}";mb=400'
    assert 8 * len(hit.content) / (time.monotonic() - began) < 2_400_000


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_ffmpeg_gets_the_origins_frames_from_each_rendition_of_a_generated_title(start_pool, tmp_path, seed):
    def ffmpeg(*arguments):
        command = ["ffmpeg", "-v", "error", *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=120).stdout

    def frames(url, stream=0):
        lines = ffmpeg("-i", url, "-map", f"0:v:{stream}", "-f", "framemd5", "-").splitlines()
        return tuple(line.split(",")[-1] for line in lines if not line.startswith("#"))

    names = "-init_seg_name init-$RepresentationID$.mp4 -media_seg_name $RepresentationID$-$Number%03d$.m4s"
    coding = "-map 0 -map 0 -map 0 -s:v:0 32x32 -s:v:1 48x48 -s:v:2 64x64 -c:v libx264 -pix_fmt yuv420p -g 4"
    source = "-f lavfi -i testsrc=size=64x64:rate=4:duration=3"
    ffmpeg(*f"{source} {coding} -seg_duration 1 {names}".split(), tmp_path / "made.mpd")
    with scripted_origin() as origin:
        chance, bitrates = random.Random(seed), [100_000, 200_000, 50_000_000]

        def put(name, generate, *arguments):
            pair = generated.Pair(chance, "", f"{origin.url}/base")
            (tmp_path / name).write_bytes(generate(pair, *arguments, playable=True).before.encode())

        put("a.mpd", generated.mpd, [(n, bitrate, "avc1.64000a") for n, bitrate in enumerate(bitrates)], 3)
        put(
            "a.m3u8",
            generated.multivariant,
            [(f"{n}.m3u8", b, "avc1.64000a", "") for n, b in enumerate(bitrates)],
        )
        for n in range(3):
            put(
                f"{n}.m3u8", generated.media, [f"{n}-00{number}.m4s" for number in (1, 2, 3)], f"init-{n}.mp4"
            )
        for path in tmp_path.iterdir():
            for query in ("", "?s=1&t=%2F"):
                origin.publish(f"/base/film/{path.name}{query}", body=path.read_bytes())
        pool = start_pool(cells=1, origin=f"{origin.url}/base", backhaul="10Mbit")
        each = [frames(f"{origin.url}/base/film/{n}.m3u8") for n in range(3)]
        assert len(set(each)) == 3 and len(each[0]) == 12
        for resource in origin.resources.values():
            resource.requests.clear()
        for name in ("a.m3u8", "a.mpd"):
            url = f"{pool.cells[0].url}/film/{name}?user=ada"
            assert "50000000" not in httpx.get(url, trust_env=False).text
            assert {frames(url, stream) for stream in range(2)} == set(each[:2])
        assert frames(f"{pool.cells[0].url}/film/2.m3u8?user=ada") == each[2]
        assert all("via" in headers for each in origin.resources.values() for _, headers, _ in each.requests)


@pytest.mark.slow  # It measures a link in real time, which a loaded machine upsets.
def test_a_viewer_goes_before_a_preload_on_a_measured_link(origin, start_pool):
    origin.publish("/bulk.bin", 64 * MIB)
    origin.publish("/film.mp4", 16 * MIB)
    with slow_link.running(origin.url, rate=slow_link.megabits(16)) as link, ThreadPoolExecutor() as threads:
        pool = start_pool(cells=1, origin=link.url)
        cell = pool.cells[0]
        threads.submit(cell.post, "/_cellcache/preload", token=True, json={"path": "/bulk.bin"})
        try:
            wait_until(lambda: 8 < metric(cell, "link_capacity_mbps") < 24, "a measurement")
            with httpx.stream("GET", f"{cell.url}/film.mp4", trust_env=False, timeout=60) as film:
                parts = film.iter_bytes(MIB)
                counts = [metric(cell, "preload_bytes_total") for _ in zip(range(4), parts, strict=False)]
            assert counts[-1] - counts[0] < 1.5 * MIB  # an even share is 3 MiB
        finally:
            cell.kill()


def test_without_the_controller_playlists_are_still_fitted(origin, pool):
    publish(origin, "alone")
    pool.controller.kill()
    wait_until(lambda: "no orders" in pool.cells[0].log(), "the cell to notice")
    cache(pool.cells[1], "alone", 6000)
    wait_until(lambda: offered(pool.cells[0].get("/alone/all.m3u8")) == [400, 6000], "the offer")
