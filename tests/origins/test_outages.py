"""Through an outage, what is cached plays."""

import shutil
import subprocess

import pytest

from cellcache.sizes import MIB
from tests.origins.stage import running_stage
from tests.origins.untidy import untidy_origin
from tests.support.waiting import wait_until

STALE = {"Cache-Control": "max-age=0"}
NO_TIMEOUT = 600
"""An `--origin-timeout` that outlasts every request of a test: a cell that waits for it fails the test."""


def publish_lesson(origin, folder, segments=4, size=50_000, end="#EXT-X-ENDLIST\n", headers=STALE):
    names = [f"{n}.ts" for n in range(segments)]
    listed = "".join(f"#EXTINF:2,\n{name}\n" for name in names)
    origin.publish(f"{folder}/index.m3u8", body=f"#EXTM3U\n{listed}{end}".encode(), headers={})
    return {f"{folder}/{name}": origin.publish(f"{folder}/{name}", size, headers) for name in names}


def frames(url):
    command = ["ffmpeg", "-v", "error", "-xerror", "-i", url, "-f", "framemd5", "-"]
    lines = subprocess.run(
        command, check=True, capture_output=True, text=True, timeout=120
    ).stdout.splitlines()
    return [line for line in lines if not line.startswith("#")]


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outage")
    with (
        untidy_origin() as origin,
        running_stage(
            origin, folder, origin_timeout=NO_TIMEOUT, capacity="4MiB", sweep_seconds=1, prefetch=False
        ) as stage,
    ):
        yield stage


def offline(stage):
    return {title["path"]: title for title in stage.operate("status", "--json").json()["offline"]}


def test_a_stale_lesson_plays_over_a_silent_link_and_only_the_first_request_waits(stage):
    origin, cell = stage.origin, stage.cells("/lesson/index.m3u8")[0]
    segments = publish_lesson(origin, "/lesson")
    publish_lesson(origin, "/live", end="")
    half = list(publish_lesson(origin, "/half"))[:2]
    playlist = cell.get("/lesson/index.m3u8").content
    for path in [*segments, "/live/index.m3u8", "/half/index.m3u8", *half]:
        cell.get(path)
    wait_until(lambda: set(offline(stage)) == {"/lesson/index.m3u8"}, "the lesson to be listed")
    before = origin.sent_under("/lesson")
    with origin.silent():
        assert cell.get("/lesson/index.m3u8").content == playlist
        wait_until(lambda: all(each.stats()["unreachable"] for each in stage.pool.cells), "the group to know")
        assert {path: stage.get(path).content for path in segments} == segments
        assert [len(origin.requests(path)) for path in segments] == [1] * len(segments)
        assert cell.get("/live/index.m3u8").status_code == 504
        assert stage.pool.stats()["unreachable"] == ["default"]
    wait_until(lambda: not stage.pool.stats()["unreachable"], "the origin to be found again")
    assert origin.sent_under("/lesson") == before
    assert cell.get("/lesson/0.ts").content == segments["/lesson/0.ts"]
    changed = origin.publish("/lesson/0.ts", body=b"new", headers=STALE)
    assert cell.get("/lesson/0.ts").content == changed


def test_a_pin_is_all_or_nothing_and_outlasts_more_popular_titles_until_it_is_taken_out(stage):
    origin = stage.origin
    publish_lesson(origin, "/huge", segments=10, size=MIB)
    publish_lesson(origin, "/strict", headers={"Cache-Control": "max-age=9, must-revalidate"})
    publish_lesson(origin, "/running", end="")
    for title, cause in ("huge", "would not fit"), ("strict", "forbids"), ("running", "live"):
        job = stage.preload(f"/{title}/index.m3u8", pin=True)
        assert (job["state"], job["pinned"]) == ("failed", [])
        assert cause in job["failures"][0]["reason"]
    segments = publish_lesson(origin, "/kept", size=200_000)
    assert "Pinned /kept/index.m3u8" in stage.operate("preload", "--pin", "/kept/index.m3u8").stdout
    for path in publish_lesson(
        origin, "/popular", segments=16, size=MIB, headers={"Cache-Control": "max-age=99"}
    ):
        stage.views(path, 4)
    assert {path: stage.get(path).content for path in segments} == segments
    assert sum(origin.sent[path] for path in segments) == 800_000
    assert offline(stage)["/kept/index.m3u8"]["pinned"]
    stage.pool.controller.post("/v1/purge", token=True, json={"path": "/kept/0.ts"})
    wait_until(lambda: origin.sent["/kept/0.ts"] == 400_000, "the cells to fetch again what the title lost")
    assert "Unpinned" in stage.operate("preload", "--unpin", "/kept/index.m3u8").stdout
    assert stage.pool.controller.get("/v1/pins", token=True).json() == {"pins": []}
    assert "is not pinned" in stage.operate("preload", "--unpin", "/kept/index.m3u8").refusal()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="install ffmpeg to test with a player")
def test_ffmpeg_plays_a_pinned_title_with_the_link_cut_after_a_restart_and_with_a_cell_dead(tmp_path):
    (media := tmp_path / "media").mkdir()
    picture = "testsrc=size=320x240:rate=15:duration=6,noise=alls=40:allf=t"
    coding = (
        "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 15 -b:v 5M -hls_time 2 -hls_playlist_type vod"
    )
    making = f"ffmpeg -v error -f lavfi -i {picture} {coding} -master_pl_name all.m3u8 index.m3u8"
    subprocess.run(making.split(), cwd=media, check=True)
    expected = frames(media / "all.m3u8")
    assert len(expected) == 90
    with untidy_origin() as origin:
        for file in media.iterdir():
            origin.publish(f"/film/{file.name}", body=file.read_bytes(), headers=STALE)
        with running_stage(origin, tmp_path, origin_timeout=NO_TIMEOUT) as stage:
            stage.get("/film/index0.ts")  # so that one segment is first stored as a single copy
            stage.pool.settle()
            assert stage.preload("/film/all.m3u8", pin=True)["pinned"] == ["/film/all.m3u8"]
            origin.link_is_up.clear()
            sent = origin.sent_under("/")
            assert frames(stage.cells("/film/all.m3u8")[0].url + "/film/all.m3u8") == expected
        with running_stage(origin, tmp_path, origin_timeout=NO_TIMEOUT) as stage:
            assert "/film/all.m3u8" in stage.operate("status").stdout
            *others, home = stage.cells("/film/index0.ts")
            home.kill()
            assert frames(others[0].url + "/film/all.m3u8") == expected
            wait_until(lambda: stage.pool.controller.get("/health").json()["live_cells"] == 2)
            assert frames(f"{stage.pool.controller.url}/watch/film/all.m3u8") == expected
            assert list(offline(stage)) == ["/film/all.m3u8"]
        assert origin.sent_under("/") == sent
