"""`cellcache up`: what it starts, what it keeps, and that it leaves nothing behind."""

import json
import os
import signal
import socket
import subprocess
from contextlib import suppress

import psutil
import pytest

from cellcache.sizes import MIB
from cellcache.synthetic import content, path_for
from cellcache_loadgen.launch import CELLCACHE
from tests.support.command import environment, reserved_port
from tests.support.running import running_pool
from tests.support.waiting import has_ended


def processes_using(folder):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(str(folder) in word for word in process.cmdline()):
                found.append(process.pid)
    return found


@pytest.fixture
def start_up(tmp_path):
    started = []

    def start():
        command = [*CELLCACHE, "up", "--cells=1", "--port=0", "--ready-file=ready.json"]
        started.append(
            subprocess.Popen(
                command,
                cwd=tmp_path,
                env=environment(),
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_a_second_run_on_the_same_folder_is_warm(tmp_path, cellcache):
    video = path_for("video", 3 * MIB)
    with running_pool(cells=2, state_dir=tmp_path / "state", capacity="64MiB") as first:
        first.watch(video)
        assert "another `cellcache up`" in cellcache("up", "--port=0", "--state-dir=state").refusal()
    assert not processes_using(tmp_path)

    with running_pool(cells=2, state_dir=tmp_path / "state", capacity="64MiB") as second:
        assert second.token == first.token
        assert [cell.id for cell in second.cells] == ["cell-1", "cell-2"]
        assert second.watch(video).content == content("video", 3 * MIB)
        assert second.origin.stats()["bytes_sent"] == 0

    with running_pool(cells=1, state_dir=tmp_path / "state") as smaller:
        assert [cell["id"] for cell in smaller.stats()["cells"]] == ["cell-1"]


def test_settings_reach_the_services_and_one_can_die_and_return(start_pool, tmp_path):
    (tmp_path / "clip.mp4").write_bytes(b"moving pictures")
    pool = start_pool(
        cells=2,
        media=tmp_path,
        strategy="random",
        capacity="5MiB",
        origin_max_age=77,
        token="hush-hush",
    )
    assert pool.stats()["strategy"] == "random"
    assert "hush-hush" not in str(
        [psutil.Process(service.pid).cmdline() for service in (pool.controller, *pool.cells)]
    )

    pool.cells[0].kill()
    response = pool.cells[1].get("/clip.mp4")
    assert response.content == b"moving pictures"
    assert pool.cells[1].stats()["capacity"] == 5 * MIB
    assert "max-age=77" in response.headers["cache-control"]

    pool.cells[0].start()
    assert pool.cells[0].get("/clip.mp4").content == b"moving pictures"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_no_service_outlives_it(start_up, tmp_path, wait_until, number):
    up = start_up()
    wait_until((tmp_path / "ready.json").exists, "the ready file", timeout=120)
    ready = json.loads((tmp_path / "ready.json").read_text())
    pids = [service["pid"] for service in (ready["controller"], ready["origin"], *ready["cells"])]
    assert (tmp_path / "ready.json").stat().st_mode & 0o077 == 0

    os.killpg(up.pid, number)  # As a terminal does, to the whole group.
    if number != signal.SIGKILL:
        assert "Traceback" not in up.communicate()[1]
        assert up.returncode == 0
        assert all(map(has_ended, pids))
        assert not (tmp_path / "ready.json").exists()
    wait_until(lambda: all(map(has_ended, pids)), "the services to end")


def test_ctrl_c_while_it_starts_leaves_nothing(start_up, tmp_path, wait_until):
    up = start_up()
    wait_until(lambda: psutil.Process(up.pid).children(), "a first service")
    os.killpg(up.pid, signal.SIGINT)
    assert "Traceback" not in up.communicate()[1]
    wait_until(lambda: not processes_using(tmp_path), "the services to end")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--capacity lots", "'lots' is not a size"),
        ("--capacity 50", "too small"),
        ("--strategy clever", "clever"),
        ("--media nowhere", "nowhere"),
        ("--origin http://127.0.0.1:{busy} --media .", "--media"),
        ("--port {busy}", "is in use"),
        ("--state-dir file/state", "cannot keep state"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_process(cellcache, tmp_path, arguments, named):
    (tmp_path / "file").touch()
    with reserved_port() as closed, socket.create_server(("127.0.0.1", 0)) as busy:
        words = arguments.format(closed=closed, busy=busy.getsockname()[1]).split()
        assert named in cellcache("up", "--port=0", *words, timeout=60).refusal()
    assert not processes_using(tmp_path)


def test_a_service_that_cannot_start_stops_the_others(cellcache, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "cell-1").write_text("in the way")
    assert "cell-1" in cellcache("up", "--cells=1", "--port=0", "--state-dir=state").refusal()
    assert not processes_using(tmp_path)
