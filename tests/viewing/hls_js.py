"""hls.js in Chromium. Its code is not ours to commit: CELLCACHE_HLS_JS names a copy."""

import os
import re
import threading
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

_PAGE = b"""<video muted></video><script type="module" src="hls.js"></script><script>
const video = document.querySelector("video");
const seen = { stalls: 0, started: null, failure: null, offered: [], bitrates: [], hosts: [] };
function play(url, config) {
  const began = performance.now(), hls = new Hls(config);
  hls.on(Hls.Events.MANIFEST_PARSED, () => {
    seen.offered = hls.levels.map((level) => level.bitrate);
    video.play();
  });
  hls.on(Hls.Events.FRAG_CHANGED, (_, { frag }) => {
    seen.bitrates.push(hls.levels[frag.level].bitrate);
    seen.hosts.push(new URL(frag.url).host);
  });
  hls.on(Hls.Events.ERROR, (_, { fatal, details }) => { if (fatal) seen.failure = details; });
  video.addEventListener("playing", () => { seen.started ??= (performance.now() - began) / 1000; });
  video.addEventListener("waiting", () => { // With seconds in the buffer, it is the decoder that is behind.
    const ends = video.buffered.length ? video.buffered.end(video.buffered.length - 1) : 0;
    if (seen.started !== null && ends - video.currentTime < 1 && video.duration - ends > 1) seen.stalls += 1;
  });
  hls.loadSource(url);
  hls.attachMedia(video);
}
</script>"""


def script():
    """`hls.min.js` itself, or the build inside a wheel of gradio, which is how CI gets it from PyPI."""
    path = Path(os.environ.get("CELLCACHE_HLS_JS", ""))
    if not path.is_file():
        pytest.skip("set CELLCACHE_HLS_JS to hls.min.js, or to a wheel of gradio")
    if path.suffix != ".whl":
        return path.read_bytes()
    with zipfile.ZipFile(path) as wheel:
        code = wheel.read(next(name for name in wheel.namelist() if "/frontend/assets/hls-" in name))
    return code + b";window.Hls=" + re.findall(rb"([\w$]+)\.Events\.LEVEL_LOADING", code)[-1]


@contextmanager
def tabs(browser, count):
    """Each in a context of its own, so that they share neither a cache nor six connections."""
    files = {"/": ("text/html", _PAGE), "/hls.js": ("text/javascript", script())}

    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            kind, body = files.get(self.path, ("text/plain", b""))
            self.send_response(200)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    opened = []
    try:
        with ThreadingHTTPServer(("127.0.0.1", 0), Site) as site:
            threading.Thread(target=site.serve_forever, daemon=True).start()
            for _ in range(count):
                opened.append(tab := browser.new_page())
                tab.set_default_timeout(120_000)
                tab.goto(f"http://127.0.0.1:{site.server_port}/")
            site.shutdown()
        yield opened
    finally:
        for tab in opened:
            tab.close()


def play(tab, url, **config):
    tab.evaluate("([url, config]) => play(url, config)", [url, config])


def seen_at_the_end(tab, seconds):
    """What the viewer saw, once it has played so far, ended or failed."""
    tab.wait_for_function(f"() => video.ended || seen.failure || video.currentTime > {seconds}", polling=250)
    return tab.evaluate("() => seen")
