"""deploy/nginx/entry.conf before a real pool."""

import re
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

from cellcache import synthetic
from cellcache_loadgen.benchmarks.peers import nginx
from cellcache_loadgen.findings import MissingPeer, require_program
from tests.support.command import reserved_port

NAME, SIZE = "a film/100%", 1_500_000
PATH, BODY = synthetic.path_for(NAME, SIZE), synthetic.content(NAME, SIZE)


def test_a_new_viewer_starts_a_video_while_the_controller_is_down(start_pool, tmp_path):
    try:
        require_program("nginx")
    except MissingPeer as missing:
        pytest.skip(str(missing))
    pool = start_pool(cells=3)
    addresses = (urlsplit(service.url).netloc for service in [pool.controller, *pool.cells])
    shipped = (Path(__file__).parents[2] / "deploy" / "nginx" / "entry.conf").read_text()
    config = re.sub(r"[\w-]+\.example\.com:\d+", lambda _: next(addresses), shipped)
    with (
        reserved_port() as port,
        nginx.running(tmp_path / "nginx", config.replace(" 80;", f" 127.0.0.1:{port};"), port) as entry,
        httpx.Client(base_url=entry.url, follow_redirects=True, trust_env=False, timeout=60) as viewer,
    ):
        usual = viewer.get(f"/watch{PATH}?user=ann")
        assert usual.content == BODY
        assert [each.status_code for each in usual.history] == [307]

        pool.controller.pause()
        assert viewer.get(f"/watch{PATH}?user=bob").content == BODY

        pool.controller.kill()
        pool.cells[0].kill()
        for _ in pool.cells:
            seek = viewer.get(f"/watch{PATH}?user=cy", headers={"Range": "bytes=1000000-"})
            assert (seek.status_code, seek.content) == (206, BODY[1_000_000:])
