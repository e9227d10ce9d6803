"""An operator's day with real cells: preload, status, plan, purge and drain."""

import os
from functools import partial

import pytest

from tests.support.command import reserved_port, run_cellcache
from tests.support.running import running_pool

SEGMENT = 200_000
SEGMENTS = [f"/show/{rendition}/{n}.ts" for rendition in ("360p", "720p") for n in range(3)]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    for path in SEGMENTS:
        (media / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        (media / path[1:]).write_bytes(os.urandom(SEGMENT))
    (media / "show/all.m3u8").write_text("#EXTM3U\n360p/index.m3u8\n/show/720p/index.m3u8\n")
    for rendition in ("360p", "720p"):
        (media / "show" / rendition / "index.m3u8").write_text("#EXTM3U\n0.ts\n1.ts\n2.ts\n#EXT-X-ENDLIST\n")
    (media / "broken.m3u8").write_text("#EXTM3U\nmissing.ts\nhttp://127.0.0.2:9/elsewhere.ts\n")
    with running_pool(cells=3, strategy="hash", media=media) as pool:
        yield pool


@pytest.fixture
def operate(pool, tmp_path):
    env = {"CELLCACHE_CONTROLLER": pool.controller.url, "CELLCACHE_TOKEN": pool.token}
    return partial(run_cellcache, cwd=tmp_path, env=env)


def backhaul_of_watching(pool):
    with pool.origin.counting() as backhaul:
        for path in SEGMENTS:
            assert len(pool.watch(path, "ann").content) == SEGMENT
    return backhaul.bytes


def test_a_playlist_is_preloaded_purged_and_outlives_a_drained_cell(pool, operate):
    job = operate("preload", f"{pool.controller.url}/watch/show/all.m3u8", "--json").json()
    assert (job["state"], job["objects"], job["done"]) == ("done", 9, 9)
    before = pool.stats()["totals"]
    assert backhaul_of_watching(pool) == 0

    assert "from 3 cells" in operate("purge", "show/720p/", "--prefix").stdout
    assert backhaul_of_watching(pool) == 3 * SEGMENT

    totals = operate("status", "--json").json()["totals"]
    assert [totals[name] - before[name] for name in ("requests", "misses")] == [12, 3]
    assert "Requests remembered   12" in operate("plan", "--replan", "--user", "ann").stdout

    fullest = max(pool.cells, key=lambda cell: cell.stats()["pieces"])
    assert "drained" in operate("drain", fullest.id).stdout
    assert fullest.stats()["pieces"] == 0
    assert backhaul_of_watching(pool) == 0
    assert "2 live, 1 drained" in operate("status").stdout
    assert operate("drain", fullest.id, "--cancel", "--json").json()["state"] == "live"


def test_a_preload_says_what_it_could_not_fetch(operate):
    outcome = operate("preload", "-", input="/broken.m3u8\n\n")
    assert outcome.returncode == 1
    assert "/missing.ts: status 404" in outcome.stderr
    assert "elsewhere.ts: it is on another host" in outcome.stderr
    assert "1 of 3" in outcome.stdout


def test_commands_try_each_replica_and_refuse_in_one_line(pool, operate):
    with reserved_port() as port:
        nobody = f"http://127.0.0.1:{port}"
        assert "hash" in operate("plan", "--controller", f"{nobody},{pool.controller.url}").stdout
        assert "no controller answers" in operate("status", "--controller", nobody).refusal()
    assert "refused the token" in operate("purge", "/a", "--token", "wrong").refusal()
    assert "no cell 'cell-9'" in operate("drain", "cell-9").refusal()
