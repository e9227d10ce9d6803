"""A controller through joins, restarts, failed plans, purges and erasures."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cellcache_services.controller.store import purges
from cellcache_services.controller.store.database import Database
from tests.support.waiting import wait_until

STORED = Path(__file__).parent / "stored"


def stored_rows(stage, query):
    with closing(sqlite3.connect(stage.folder / "controller.db")) as database:
        return database.execute(query).fetchall()


def test_cells_join_drain_and_retire(start_stage):
    stage = start_stage(strategy="hash", origin="http://127.0.0.1:9/base", retire_seconds=3)
    refused = stage.controller.get("/watch/a.mp4")
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert "no cell" in refused.json()["detail"]

    (first,) = stage.join(pieces=5)
    assert first.charter["origin"]["url"] == "http://127.0.0.1:9/base"
    assert stage.controller.post("/v1/cells/cell-1/drain", token=True).status_code == 409
    second, third = stage.join(2, pieces=5)
    assert first.group() == third.group() == {"cell-1", "cell-2", "cell-3"}
    assert "cell-1" in third.group("former")

    assert stage.post("/v1/cells/cell-2/drain")["state"] == "draining"
    assert [member["id"] for member in first.charter["group"] if member["draining"]] == ["cell-2"]
    assert {stage.sent_to(f"/{n}") for n in range(30)} == {"cell-1", "cell-3"}
    second.said["pieces"] = 0
    wait_until(lambda: stage.states()["cell-2"] == "drained")

    third.said["counters"] = {"requests": 7}
    third.beat()
    second.away = third.away = True
    wait_until(lambda: first.group() == {"cell-1"}, "the silent cells to be retired")
    assert list(stage.states()) == ["cell-1"]
    assert stage.read("/v1/stats")["totals"]["requests"] == 7
    third.away = False
    wait_until(lambda: first.group() == {"cell-1", "cell-3"}, "a retired cell to join again")


def test_a_killed_controller_keeps_its_reports_and_disturbs_no_cell(start_stage):
    stage = start_stage(cooperate=True, group_size=2)
    cells = stage.join(4, pieces=5)
    requests = [(f"user-{n}", "/a.mp4") for n in range(20)]
    assert stage.report(*requests, id="once") == {"accepted": 20, "duplicate": False}
    plan = stage.post("/v1/plan")
    assert {cell.charter["plan_version"] for cell in cells} == {plan["version"]}
    stage.report(("last", "/b.mp4"))
    tags = [cell.charter["tag"] for cell in cells]

    stage.controller.restart()
    wait_until(lambda: stage.read("/health")["live_cells"] == 4)
    assert stage.read("/health")["settled"]
    for cell in cells:
        cell.beat()
    assert [cell.charter["tag"] for cell in cells] == tags
    assert stage.read("/v1/plan") == plan
    assert stage.report(*requests, id="once") == {"accepted": 0, "duplicate": True}
    replanned = stage.post("/v1/plan")
    assert (replanned["requests"], replanned["groups"]) == (21, plan["groups"])


def test_the_timer_replans_and_a_failed_replan_leaves_the_last_plan(start_stage):
    stage = start_stage(replan_seconds=0.3, plan_timeout=0.001)
    (cell,) = stage.join()
    wait_until(lambda: cell.charter["plan_version"] >= 3, "the timer")
    stage.report(("ann", "/a.mp4"))  # with history, a plan needs the worker, which is given no time
    failed = stage.controller.post("/v1/plan", token=True)
    assert failed.status_code == 500
    assert "--plan-timeout" in failed.json()["detail"]
    plan = stage.read("/v1/plan")
    assert (plan["requests"], plan["groups"]) == (0, [["cell-1"]])
    assert "--plan-timeout" in plan["failure"]
    assert stage.sent_to("/a.mp4?user=ann") == "cell-1"


def test_a_purge_reaches_cells_at_once_and_an_absent_one_when_it_returns(start_stage, tmp_path, monkeypatch):
    monkeypatch.setattr(purges, "KEPT_PURGES", 1)
    with Database.open(None, tmp_path / "controller") as database, database.engine.begin() as connection:
        for path in ("/forgotten", "/kept"):
            purges.add(connection, path, "path", 0)
    stage = start_stage()
    (far_behind,) = stage.join()
    (behind,) = stage.join(purge_number=1)
    (ahead,) = stage.join(purge_number=50)  # from a database that was lost
    assert far_behind.purges == [{"number": 2, "path": "/", "scope": "prefix"}]
    assert behind.purges == [{"number": 2, "path": "/kept", "scope": "path"}]

    behind.away = True
    purge = stage.post("/v1/purge", {"path": "http://127.0.0.1:8000/watch/a b.mp4?user=ann"})
    assert (purge["applied"], purge["pending"]) == (["cell-1", "cell-3"], ["cell-2"])
    assert ahead.purges == [{"number": 51, "path": "/a%20b.mp4", "scope": "path"}]
    stage.post("/v1/purge", {"prefix": "/films/"})
    stage.post("/v1/purge", {"everything": True})
    stage.controller.restart()
    behind.beat()
    assert [(one["path"], one["scope"]) for one in behind.purges[1:]] == [
        ("/a%20b.mp4", "path"),
        ("/films/", "prefix"),
        ("/", "prefix"),
    ]
    for unclear in ({}, {"path": "/a", "everything": True}, {"path": "/a", "prefx": True}, {"path": "a"}):
        assert stage.controller.post("/v1/purge", token=True, json=unclear).status_code == 422


def test_a_user_is_stored_as_a_hash_and_can_be_erased(start_stage):
    stage = start_stage(strategy="preference")
    stage.join(2)
    ann, bob = "ann/at/home", "bob@example.com"
    stage.report((ann, "/only-hers.mp4"), (ann, "/a.mp4"), (bob, "/a.mp4"), (bob, "/b.mp4"))
    assert stage.post("/v1/plan")["users"] == 2
    assert stage.read(f"/v1/users/{ann}")["requests"] == 2
    ((pseudonym,),) = stored_rows(stage, "SELECT pseudonym FROM requests WHERE object = '/only-hers.mp4'")
    on_disk = b"".join(path.read_bytes() for path in stage.folder.iterdir())
    assert ann.encode() not in on_disk
    assert bob.encode() not in on_disk
    assert pseudonym in stored_rows(stage, "SELECT body FROM plans")[0][0]
    for public in ("/v1/plan", "/v1/stats", "/v1/cells", "/metrics"):
        assert pseudonym not in stage.controller.get(public).raise_for_status().text

    assert stage.controller.request("DELETE", f"/v1/users/{ann}", token=True).status_code == 204
    erased = stage.read(f"/v1/users/{ann}")
    assert (erased["known"], erased["requests"]) == (False, 0)
    assert stage.read(f"/v1/users/{bob}")["known"]
    assert pseudonym not in stored_rows(stage, "SELECT body FROM plans")[0][0]
    on_disk = b"".join(path.read_bytes() for path in stage.folder.glob("controller.db*"))
    assert f"{pseudonym}/only-hers.mp4".encode() not in on_disk


def test_history_expires(start_stage):
    stage = start_stage(history_days=1 / 86400)
    assert stage.report(("ann", "/a.mp4"))["accepted"] == 1
    wait_until(lambda: not stored_rows(stage, "SELECT * FROM requests"), "the request to expire")


def test_the_current_schema_has_a_sample(start_stage):
    [(revision,)] = stored_rows(start_stage(), "SELECT * FROM alembic_version")
    assert (STORED / f"{revision}.sql").exists()


@pytest.mark.parametrize("sample", sorted(STORED.glob("*.sql")), ids=lambda path: path.stem)
def test_a_stored_database_still_opens(start_stage, tmp_path, sample):
    """Each sample was dumped from a controller at that revision, and must never be edited."""
    (tmp_path / "controller").mkdir()
    with closing(sqlite3.connect(tmp_path / "controller" / "controller.db")) as database:
        database.executescript(sample.read_text())
    stage = start_stage(strategy="preference", history_days=3650, replan_seconds=0)
    assert stage.read("/v1/plan")["groups"] == [["cell-1", "cell-2"]]
    assert stage.read("/v1/stats")["totals"]["requests"] == 14
    ann = stage.read("/v1/users/ann")
    assert (ann["requests"], ann["cluster"] is not None) == (2, True)
    assert stage.report(("ann", "/a.mp4"), id="first")["duplicate"]
    (cell,) = stage.join(boot="2")
    assert cell.purges == [{"number": 1, "path": "/old.mp4", "scope": "path"}]
