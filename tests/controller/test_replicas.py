"""Two controllers on PostgreSQL, with real cells under replay."""

import os
import shutil
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import httpx
import pytest

from tests.controller.stand_ins import TOKEN, running_service
from tests.support.waiting import wait_until

psycopg = pytest.importorskip("psycopg")

ROWS = 600


@pytest.fixture
def postgres():
    """The URL of a new server of our own, on a Unix socket."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([*debian, os.environ["PATH"]]))
    if initdb is None:
        pytest.skip("needs PostgreSQL's server: apt install postgresql")
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        quietly = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        setup = ["-D", "data", "-U", "cellcache", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([initdb, *setup], check=True, **quietly)
        command = [Path(initdb).with_name("postgres"), "-D", "data", "-k", folder, "-c", "listen_addresses="]
        url = f"postgresql://cellcache@/postgres?host={folder}"
        with subprocess.Popen(command, **quietly) as server:
            try:
                wait_until(lambda: _answers(url), "PostgreSQL to start")
                yield url
            finally:
                server.send_signal(signal.SIGQUIT)


@pytest.fixture
def pgbouncer(postgres):
    """The URL of a pooler in transaction mode, whose clients all take turns at one session."""
    program = shutil.which("pgbouncer", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if program is None:
        pytest.skip("needs pgbouncer: apt install pgbouncer")
    folder = Path(postgres.partition("host=")[2])
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\npostgres = host={folder} user=cellcache\n[pgbouncer]\nunix_socket_dir = {folder}\n"
        "listen_port = 6432\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n"
    )
    user = "nobody" if os.geteuid() == 0 else None
    with subprocess.Popen([program, "-q", folder / "pgbouncer.ini"], user=user) as pooler:
        try:
            wait_until(lambda: _answers(f"{postgres}&port=6432"), "pgbouncer to start")
            yield f"{postgres}&port=6432"
        finally:
            pooler.kill()


def _answers(url):
    try:
        psycopg.connect(url).close()
    except psycopg.OperationalError:
        return False
    return True


def test_killing_the_replica_that_plans_loses_no_report(postgres, start_origin, cellcache, tmp_path):
    def stored(objects):
        with psycopg.connect(postgres) as database:
            rows = database.execute("SELECT object FROM requests WHERE object LIKE %s", [objects])
            return sorted(name for (name,) in rows)

    def health(replica):
        return replica.get("/health").json()

    def report(replica, number):
        body = {"id": str(number), "requests": [{"time": 0, "user": "ann", "object": f"/direct/{number}"}]}
        return replica.post("/v1/requests", token=True, json=body).raise_for_status()

    def report_until_it_dies(replica):
        for number in count():
            try:
                report(replica, number)
            except httpx.TransportError:
                return number

    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor())
        common = {"database": postgres, "origin": start_origin().url, "strategy": "hash"}
        replicas = [stack.enter_context(running_service("controller", tmp_path / n, **common)) for n in "ab"]
        list(threads.map(lambda replica: replica.start(), replicas))  # together, on an empty database
        wait_until(lambda: sum(health(replica)["planner"] for replica in replicas) == 1, "one to plan")
        other, planner = sorted(replicas, key=lambda replica: health(replica)["planner"])
        both = f"{planner.url},{other.url}"
        cells = [
            stack.enter_context(running_service("cell", tmp_path / n, id=n, controller=both)) for n in "cd"
        ]
        list(threads.map(lambda cell: cell.start(), cells))
        wait_until(
            lambda: health(other)["live_cells"] == 2 and health(other)["settled"], "the other to see both"
        )
        before = other.post("/v1/plan", token=True).raise_for_status().json()
        assert planner.get("/v1/plan").json() == before

        trace = tmp_path / "trace.csv"
        trace.write_text("time,user,object\n" + "".join(f"{n},u{n % 7},o{n % 20}\n" for n in range(ROWS)))
        flags = [
            "--controller",
            other.url,
            "--token",
            TOKEN,
            "--train",
            0,
            "--rate",
            100,
            "--object-size",
            "4KiB",
        ]
        replay = threads.submit(cellcache, "replay", trace, *flags, "--retries", 5, "--json")
        wait_until(lambda: stored("/synthetic/%"), "the replay to be under way", timeout=200)
        reporting = threads.submit(report_until_it_dies, planner)
        wait_until(lambda: len(stored("/direct/%")) > 5)
        planner.kill()
        acknowledged = reporting.result()
        assert {f"/direct/{n}" for n in range(acknowledged)} <= set(stored("/direct/%"))
        for number in (acknowledged - 1, acknowledged):  # one was stored, and one may have been
            report(other, number)
        assert len(stored("/direct/%")) == acknowledged + 1

        result = replay.result().json()
        assert (result["requests"], result["errors"]) == (ROWS, 0)
        after = other.post("/v1/plan", token=True).raise_for_status().json()
        assert health(other)["planner"]
        assert len(stored("/synthetic/%")) == ROWS
        assert after["requests"] == ROWS + acknowledged + 1
        assert (after["version"], after["groups"]) == (before["version"] + 1, before["groups"])

        planner.start()
        assert not health(planner)["planner"]
        assert planner.request("DELETE", "/v1/users/ann", token=True).status_code == 204
        assert stored("/direct/%") == []
        purge = planner.post("/v1/purge", token=True, json={"everything": True}).json()
        assert purge["applied"] == ["c", "d"]


def test_a_controller_works_behind_pgbouncer_and_leaves_its_sessions_as_they_were(pgbouncer, start_stage):
    stage = start_stage(database=pgbouncer)
    stage.join()

    def use(number):
        stage.report(("ann", f"/{number}"), id=str(number))
        return stage.post("/v1/purge", {"path": f"/{number}"})["number"]

    with ThreadPoolExecutor(4) as threads:
        assert sorted(threads.map(use, range(50))) == list(range(1, 51))
    with psycopg.connect(pgbouncer) as another_program:
        assert another_program.execute("SHOW idle_in_transaction_session_timeout").fetchone() == ("0",)
