"""Replay against the processes of `cellcache up`."""

import json
import os
import subprocess
import sys

import pytest

from cellcache_loadgen.replay import ReplayError, ReplaySettings, replay
from cellcache_loadgen.traces import generate, read_trace
from cellcache_loadgen.traces.writing import write_trace
from tests.support.running import running_pool
from tests.support.waiting import has_ended


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    (folder / "match one.mp4").write_bytes(os.urandom(1_500_000))
    return folder


@pytest.fixture(scope="module")
def pool(media):
    with running_pool(cells=2, strategy="hash", media=media) as pool:
        yield pool


def ready_file_of(pool, folder):
    (folder / "ready.json").write_text(json.dumps(pool.ready))
    return folder / "ready.json"


def test_only_first_requests_miss_and_the_origin_agrees(pool, cellcache, tmp_path):
    trace = generate(requests=200, objects=80, size=5000)
    write_trace(trace, tmp_path / "t.csv")
    run = cellcache("replay", "t.csv", "--controller", pool.controller.url, "--json", "--concurrency", 1,
                    env={"CELLCACHE_TOKEN": pool.token})  # fmt: skip
    result = run.json()
    new = len(set(trace.object[100:]) - set(trace.object[:100]))
    assert (result["requests"], result["errors"], result["misses"]) == (100, 0, new)
    assert result["origin_bytes"] == result["origin_counter_bytes"] == new * 5000
    assert result["served_bytes"] == 500_000 and result["planned"] and result["misses_from"] == "cells"


@pytest.mark.parametrize("processes", [1, 2])
def test_a_playback_stays_on_the_cell_that_it_was_sent_to(pool, tmp_path, processes):
    """Under `hash`, the controller would spread these segments over both cells."""
    rows = [f"{n},ann,/stay/seg-{n}.ts,900,100,199" for n in range(30)]
    (tmp_path / "t.csv").write_text("\n".join(["time,user,object,size,range_start,range_end", *rows]))
    settings = ReplaySettings(
        controller=pool.controller.url, train=0, processes=processes, objects="synthetic"
    )
    before = [cell.stats()["counters"]["requests"] for cell in pool.cells]
    result = replay(read_trace(tmp_path / "t.csv"), settings)
    after = [cell.stats()["counters"]["requests"] for cell in pool.cells]
    assert (result.errors, result.served_bytes) == (0, 3000)
    assert sorted(now - then for now, then in zip(after, before, strict=True)) == [0, 30]


def test_without_a_token_it_runs_and_says_what_it_skipped(pool):
    result = replay(generate(requests=20, size=10), ReplaySettings(controller=pool.controller.url))
    assert (result.requests, result.errors, result.details["planned"]) == (10, 0, False)
    assert "no plan was made" in result.details["warnings"][0]


def test_cells_keep_their_names_on_the_peer_network(pool):
    result = replay(
        generate(requests=20, size=11), ReplaySettings(controller=pool.controller.url, network="peer")
    )
    assert (result.errors, set(result.cell_bytes)) == (0, {"cell-1", "cell-2"})


def test_a_wrong_token_is_refused(pool):
    with pytest.raises(ReplayError, match="refuses the token"):
        replay(generate(requests=4), ReplaySettings(controller=pool.controller.url, token="wrong"))


def test_paths_that_the_origin_has_are_asked_for_as_they_are(pool, tmp_path):
    (tmp_path / "log").write_text("path\n" + "/match one.mp4\n" * 3)
    result = replay(read_trace(tmp_path / "log"), ReplaySettings(controller=pool.controller.url, train=0))
    assert (result.details["objects"], result.served_bytes, result.origin_bytes) == (
        "paths",
        4_500_000,
        1_500_000,
    )


def test_any_name_survives_the_redirect(pool, tmp_path):
    names = ["a b", "a/b", "..", "x/../y", "50%", "é?#&", "<b>", "\x1b[0m", "a\\..\\b", "é" * 2000]
    lines = [json.dumps({"user": name * 200, "object": name, "size": n}) for n, name in enumerate(names)]
    (tmp_path / "t").write_text("\n".join(lines * 2))
    result = replay(read_trace(tmp_path / "t"), ReplaySettings(ready_file=ready_file_of(pool, tmp_path)))
    assert (result.details["errors_by_kind"], result.details["verified"]["exact"]) == ({}, len(names))


@pytest.mark.parametrize(
    ("fault", "message"),
    [("partition:cell-1@1s", "none can be partitioned"), ("kill:cell-9@1s", "no service")],
)
def test_faults_that_cannot_be_done_are_refused_before_any_load(pool, tmp_path, fault, message):
    settings = ReplaySettings(ready_file=ready_file_of(pool, tmp_path), faults=[fault])
    with pool.origin.counting() as backhaul, pytest.raises(ReplayError, match=message):
        replay(generate(requests=4), settings)
    assert backhaul.requests == 0


def test_a_stale_ready_file_does_not_kill_a_stranger(pool, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE
    ) as other:
        ready = pool.ready | {"cells": [pool.ready["cells"][0] | {"pid": other.pid}]}
        (tmp_path / "ready.json").write_text(json.dumps(ready))
        with pytest.raises(ReplayError, match="out of date"):
            replay(
                generate(requests=4),
                ReplaySettings(ready_file=tmp_path / "ready.json", faults=["kill:cell-1@0s"]),
            )
        assert other.poll() is None


def test_faults_are_done_marked_and_undone(start_pool, tmp_path, wait_until):
    pool = start_pool(cells=3, strategy="hash")
    faults = [
        "kill:cell-1@0.5s",
        "restart:cell-2@1s",
        "pause:controller@1.5s+0.5s",
        "pause:origin@2.5s",
        "kill:cell-3@1h",
    ]
    path = ready_file_of(pool, tmp_path)
    settings = ReplaySettings(ready_file=path, faults=faults, rate=40, timeout=5)
    result = replay(generate(requests=240, objects=12, size=2000), settings)

    acts = {(act["act"], act["service"]) for act in result.details["faults"]}
    assert acts == {("kill", "cell-1"), ("restart", "cell-2")} | {
        (act, service) for act in ("pause", "resume") for service in ("controller", "origin")
    }
    assert any("before kill:cell-3" in warning for warning in result.details["warnings"])
    assert result.details["errors_by_server"]["cell-1"] > 0 and result.details["failed"] == []
    assert has_ended(pool.cells[0].pid) and not has_ended(pool.cells[2].pid)
    assert json.loads(path.read_text())["cells"][1]["pid"] != pool.cells[1].pid
    assert pool.origin.stats()["requests"] > 0
    wait_until(lambda: pool.cells[1].get("/_cellcache/health").is_success, "cell-2 to return")
