"""Real cells whose parts fail halfway."""

import os
import re
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.faults import injecting
from cellcache_loadgen.benchmarks.peers import slow_link
from cellcache_loadgen.findings import MissingPeer
from tests.cell.scripted_origin import scripted_origin
from tests.support.running import running_pool
from tests.support.waiting import has_ended, wait_until


@pytest.fixture(scope="module")
def source():
    with scripted_origin() as server:
        yield server


@pytest.fixture(scope="module")
def pool(source):
    """Each test leaves it whole."""
    with running_pool(cells=3, origin=source.url) as pool:
        yield pool


def state_of(pool, cell):
    return pool.controller.get(f"/v1/cells/{cell.id}").json()["state"]


def sent_to(pool):
    """The cells to which new viewers of many videos are sent."""
    locations = {pool.controller.get(f"/watch/{n}.mp4?user={n}").headers["location"] for n in range(40)}
    return {cell for cell in pool.cells if any(each.startswith(f"{cell.url}/") for each in locations)}


def metric(cell, name):
    [line] = (
        line
        for line in cell.get("/_cellcache/metrics").text.splitlines()
        if line.startswith(f"cellcache_{name} ")
    )
    return float(line.split()[1])


def wait_until_whole(pool):
    wait_until(
        lambda: all(
            state_of(pool, cell) == "live" and not metric(cell, "silent_peers") for cell in pool.cells
        )
    )


def test_a_stopping_cell_says_so_first_and_lets_its_viewer_finish(pool, source):
    cell, film = pool.cells[0], source.publish("/long.mp4", 20 * MIB)
    assert cell in sent_to(pool)
    with httpx.stream("GET", f"{cell.url}/long.mp4", trust_env=False, timeout=60) as response:
        parts = response.iter_raw()
        first = next(parts)
        os.kill(cell.pid, signal.SIGTERM)

        def port_is_closed():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", urlsplit(cell.url).port)) != 0

        wait_until(port_is_closed)
        assert state_of(pool, cell) == "stopping"
        assert cell not in sent_to(pool)
        assert first + b"".join(parts) == film.body
    wait_until(lambda: has_ended(cell.pid))
    assert "Traceback" not in cell.log()
    cell.start()
    wait_until_whole(pool)


def test_a_cell_that_cannot_be_called_is_gone_round_and_gets_no_viewers(pool, source, cellcache):
    lame, peer, _ = pool.cells
    with slow_link.running(lame.url) as link:
        lame.kill()
        lame.start("--peer-url", link.url)
        wait_until(lambda: link.bytes_crossed and pool.controller.get("/health").json()["settled"])
        link.cut = True
        wait_until(lambda: state_of(pool, lame) == "unreachable" and metric(peer, "silent_peers"))
        assert lame not in sent_to(pool)
        assert (
            f"{lame.id} sends heartbeats but"
            in cellcache("status", "--controller", pool.controller.url).stdout
        )

        forgiven = peer.log().count(f"{lame.id} answers again")
        for number in range(10):
            clip = source.publish(f"/cold-{number}.mp4", 100 * KIB)
            assert (
                lame.get(f"/cold-{number}.mp4").content
                == peer.get(f"/cold-{number}.mp4").content
                == clip.body
            )
        assert peer.log().count(f"{lame.id} answers again") == forgiven

        link.cut = False
        wait_until_whole(pool)
        lame.restart()
    wait_until_whole(pool)


def faked_clock(tmp_path, monkeypatch, start):
    """Call `start` so that what it starts has a clock that the returned function sets."""
    try:
        variables = injecting.fake_clock(tmp_path / "clock")
    except MissingPeer as missing:
        pytest.skip(str(missing))
    with monkeypatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        return start(), partial(injecting.set_clock, tmp_path / "clock")


def assert_live_playlist_moves(cells, source, editions=2):
    for _ in range(editions):
        body = b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:%d\n" % len(source.targets)
        source.publish("/live.m3u8", body=body, headers={"Cache-Control": "max-age=1"})
        wait_until(lambda body=body: {cell.get("/live.m3u8").content for cell in cells} == {body})


def test_a_wrong_clock_is_reported_and_changes_no_age(pool, source, cellcache, tmp_path, monkeypatch):
    cell = pool.cells[0]
    _, set_clock = faked_clock(tmp_path, monkeypatch, cell.restart)
    clip = source.publish("/hourly.mp4", 100 * KIB, headers={"Cache-Control": "max-age=3000"})
    cell.get("/hourly.mp4")
    for skew in (3600, -300):
        set_clock(skew)
        wait_until(
            lambda skew=skew: (
                abs(pool.controller.get(f"/v1/cells/{cell.id}").json()["clock_skew"] - skew) < 30
            )
        )
        assert_live_playlist_moves(pool.cells, source, editions=1)
        assert 0 <= int(cell.get("/hourly.mp4").headers["age"]) < 200
    assert len(clip.requests) == 1
    said = cellcache("status", "--controller", pool.controller.url).stdout
    assert re.search(rf"The clock of {cell.id} is \d\d\d s behind", said)
    set_clock(0)


def test_a_lone_cells_playlist_moves_on_after_its_clock_steps_back(start_cell, origin, tmp_path, monkeypatch):
    cell, set_clock = faked_clock(tmp_path, monkeypatch, lambda: start_cell(origin=origin.url))
    assert_live_playlist_moves([cell], origin, editions=1)
    set_clock(-300)
    wait_until(lambda: "has been corrected" in cell.log())
    assert_live_playlist_moves([cell], origin)


def unshared(*command):
    """A command that runs in network and mount namespaces of its own."""
    prefix = ["unshare", "--map-root-user", "--net", "--mount"]
    try:
        subprocess.run(
            [*prefix, "ip", "link", "add", "probe", "type", "veth"], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs unshare and ip, and leave to make namespaces")
    return [*prefix, *command]


@pytest.mark.parametrize("story", ["address", "small_disk"])
def test_in_a_box_of_its_own(story, tmp_path):
    command = unshared(sys.executable, "-m", "tests.cell.boxed", story, tmp_path)
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
