"""Real players, with nginx as the origin."""

import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cellcache_loadgen.benchmarks.peers import nginx
from cellcache_loadgen.benchmarks.peers.process import free_ports
from tests.support.running import running_pool

pytestmark = pytest.mark.skipif(
    not (shutil.which("ffmpeg") and shutil.which("nginx", path="/usr/sbin:/usr/local/sbin:/usr/bin")),
    reason="install ffmpeg and nginx to test with players",
)


def ffmpeg(*arguments):
    command = ["ffmpeg", "-v", "error", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout


def frames(url, *before):
    lines = ffmpeg(*before, "-i", url, "-f", "framemd5", "-").splitlines()
    return [line for line in lines if not line.startswith("#")]


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("players")
    media = folder / "media"
    for name in ("hls", "dash"):
        (media / name).mkdir(parents=True)
    # Noise makes eight seconds several blocks long.
    picture = "testsrc=size=320x240:rate=15:duration=8,noise=alls=40:allf=t"
    coding = ["-c:v", "libx264", "-preset", "ultrafast", "-pix_fmt", "yuv420p", "-g", "15", "-b:v", "4M"]
    ffmpeg("-f", "lavfi", "-i", picture, *coding, media / "film.mp4")
    copy = ["-i", media / "film.mp4", "-c", "copy"]
    ffmpeg(*copy, "-hls_time", 2, "-hls_playlist_type", "vod", media / "hls/index.m3u8")
    ffmpeg(*copy, "-f", "dash", "-seg_duration", 2, media / "dash/index.mpd")
    [port], log = free_ports(1), folder / "access.log"
    server = f"listen 127.0.0.1:{port}; root {media}; access_log {log};"
    site = f"include /etc/nginx/mime.types; server {{ {server} }}"
    with (
        nginx.running(folder / "nginx", site, port) as origin,
        running_pool(cells=3, origin=origin.url) as pool,
    ):
        yield origin, pool, log


@pytest.mark.parametrize(
    ("path", "seek"),
    [("/hls/index.m3u8", []), ("/dash/index.mpd", []), ("/film.mp4", ["-ss", 5]), ("/film.mp4", [])],
)
def test_ffmpeg_sees_the_origins_frames_and_a_second_viewer_fetches_no_segment(stage, path, seek):
    origin, pool, log = stage
    expected = frames(origin.url + path, *seek)
    assert len(expected) == (45 if seek else 120)
    assert frames(f"{pool.controller.url}/watch{path}?user=first", *seek) == expected
    if seek:  # how far ffmpeg reads before it seeks varies
        return

    earlier = len(log.read_text().splitlines())
    for cell in pool.cells:
        assert frames(cell.url + path) == expected
    # ffmpeg asks for one DASH segment past the last, which no one has.
    later = [line for line in log.read_text().splitlines()[earlier:] if '" 404 ' not in line]
    assert [line for line in later if "/index." not in line] == []


def test_chromium_plays_and_seeks_from_a_page_on_another_origin(stage, page, tmp_path):
    _, pool, _ = stage
    source = f"{pool.controller.url}/watch/film.mp4?user=browser"
    (tmp_path / "index.html").write_text(f'<video muted crossorigin="anonymous" src="{source}"></video>')
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        site.shutdown()
    page.evaluate("() => (window.video = document.querySelector('video')).play()")
    page.wait_for_function("() => video.currentTime > 0.2")
    page.evaluate("() => { video.currentTime = 6.5 }")
    page.wait_for_function("() => video.ended")
    assert page.evaluate("() => [video.error, video.played.length, video.videoWidth]") == [None, 2, 320]
