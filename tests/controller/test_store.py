"""The database: its schema, its bounds, and what it refuses to open."""

import sqlite3
from collections import Counter
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event, select

from cellcache.messages import Heartbeat, Report, Request
from cellcache.planning import Assignment, History, Site, make_plan
from cellcache_services.controller import reports
from cellcache_services.controller.errors import Unavailable
from cellcache_services.controller.issued import IssuedPlan
from cellcache_services.controller.roster import Moment, Roster
from cellcache_services.controller.store import cells, control, history, plans, purges, tables
from cellcache_services.controller.store.database import Database, DatabaseError


@pytest.fixture
def database(tmp_path):
    with Database.open(None, tmp_path) as database:
        yield database


@pytest.fixture
def connection(database):
    with database.engine.begin() as connection:
        yield connection


def batch(name, digest=None, received=0, users=(None,)):
    return history.Batch(digest, received, [(received, 0, user, name, *[None] * 5) for user in users])


def remembered(connection):
    return [row[2] for row in history.read(connection, 100)]


def plan_naming(*users):
    plan = make_plan("random", History.from_rows([]), [Site(id="a", capacity=1)])
    plan = plan.model_copy(update={"assignments": dict.fromkeys(users, Assignment("a"))})
    return IssuedPlan(plan=plan, made=0, seconds=0).model_dump_json()


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_the_migrations_build_the_declared_schema(connection):
    assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_report_counts_once_even_within_one_commit(connection):
    assert history.add(connection, [batch("/a", "1"), batch("/a", "1"), batch("/b")]) == [True, False, True]
    assert history.add(connection, [batch("/a", "1"), batch("/b")]) == [False, True]
    assert remembered(connection) == ["/a", "/b", "/b"]


def test_rows_are_read_back_as_they_were_given(connection):
    bare = (0, 1.5, None, "/a", None, None, None, None, None)
    history.add(connection, [history.Batch(None, 0, [bare, bare, (0, 2, "ann", "/b", 0, "c", 3, 4, "t")])])
    assert list(history.read(connection, 2)) == [
        (1.5, None, "/a", None, None, None, None),
        (2, "ann", "/b", 0, "c", (3, 4), "t"),
    ]


def test_history_is_bounded_by_age_and_by_count(connection):
    history.add(connection, [batch(f"/{n}", received=n) for n in range(6)])
    history.expire(connection, received_before=2, limit=100, erased_before=0)
    assert remembered(connection) == ["/2", "/3", "/4", "/5"]
    history.expire(connection, received_before=2, limit=3, erased_before=0)
    assert remembered(connection) == ["/3", "/4", "/5"]


def test_a_reports_id_is_kept_as_long_as_its_rows(connection):
    history.add(connection, [batch(f"/{n}", str(n), received=n + 1) for n in range(6)])
    history.expire(connection, received_before=0, limit=2, erased_before=0)
    assert connection.scalars(select(tables.reports.c.digest).order_by("number")).all() == ["3", "4", "5"]
    assert history.add(connection, [batch("/4", "4"), batch("/5", "5")]) == [False, False]


def test_a_user_is_found_by_index_in_every_stretch_of_the_history(connection):
    history.add(connection, [batch("/a", users=["ann", "bob", None] * 3000)])
    statements = []
    event.listen(connection, "before_cursor_execute", lambda *call: statements.append(call[2:4]))
    assert history.count(connection, "ann") == 3000
    query, parameters = statements[0]
    steps = connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {query}", parameters).all()
    assert "requests_by_user (<expr>=? AND pseudonym=?)" in steps[0].detail
    history.erase(connection, "ann", now=0)
    assert Counter(row[1] for row in history.read(connection, 9000)) == {"bob": 3000, None: 3000}


def test_retired_cells_are_forgotten_and_their_counters_are_not(connection, monkeypatch):
    monkeypatch.setattr(cells, "KEPT_RETIRED", 2)
    roster, url = Roster(1, Moment(0, 0)), "http://127.0.0.1"
    for n in range(6):
        for boot in "12":
            said = {"id": f"cell-{n}", "boot": boot, "counters": {"requests": 5}}
            roster.hear(Heartbeat(**said, public_url=url, peer_url=url, capacity=1), Moment(n, n))
        cells.write(connection, roster.take_unsaved())
        cells.retire(connection, [f"cell-{n}"])
        cells.forget_retired(connection)
        roster.merge(cells.read(connection), Moment(n, n), from_replicas=False)
    assert list(roster.cells) == ["cell-4", "cell-5"]
    assert roster.totals()["requests"] == 60


async def test_reports_beyond_the_queue_are_refused_and_can_be_sent_again(database, monkeypatch):
    monkeypatch.setattr(reports, "MAX_WAITING_ROWS", 3)
    intake = reports.Reports(database, str)
    first, second = (Report(id=name, requests=[Request(time=0, object="/a")] * 2) for name in "12")
    taken = intake.add(first, 0)
    with pytest.raises(Unavailable):
        intake.add(second, 0)
    assert await taken
    assert await intake.add(second, 0)


def test_a_user_erased_during_a_replan_is_not_in_its_plan(connection):
    control.claim(connection, "me", 0)
    begun = control.read(connection)
    history.erase(connection, "gone", now=0)
    plans.write(connection, "me", begun, plan_naming("gone", "stays"))
    assert list(plans.read(connection).plan.assignments) == ["stays"]


def test_a_replica_that_was_replaced_cannot_store_its_plan(connection):
    control.claim(connection, "slow", 0)
    begun = control.read(connection)
    control.claim(connection, "next", 1)
    control.claim(connection, "too late", 1)
    plans.write(connection, "slow", begun, plan_naming())
    assert plans.read(connection) is None
    assert control.read(connection).planner == "next"


def test_the_purge_log_is_bounded(connection, monkeypatch):
    monkeypatch.setattr(purges, "KEPT_PURGES", 2)
    assert [purges.add(connection, "/a", "path", above) for above in (0, 0, 40, 0)] == [1, 2, 41, 42]
    assert [purge.number for purge in purges.after(connection, 0)] == [41, 42]
    assert control.read(connection).purges_forgotten == 2


def refusal(url, folder):
    with pytest.raises(DatabaseError) as raised, Database.open(url, folder):
        pass
    assert "\n" not in str(raised.value)
    return str(raised.value)


def test_a_database_that_cannot_be_used_gives_one_line(tmp_path):
    with Database.open(None, tmp_path):
        assert "another controller" in refusal(None, tmp_path)
    with closing(sqlite3.connect(tmp_path / "controller.db")) as later, later:
        later.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "later release" in refusal(None, tmp_path)
    (tmp_path / "controller.db").write_text("not a database" * 100)
    assert "not a database" in refusal(None, tmp_path)
    assert "postgresql://" in refusal("mysql://somewhere/else", tmp_path)
    absent = refusal(f"postgresql://me:hunter2@/name?host={tmp_path}", tmp_path)
    assert "cannot open" in absent
    assert "hunter2" not in absent


def test_an_sqlite_without_returning_is_refused_at_start(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(DatabaseError, match=r"needs 3\.35 or newer"), Database.open(None, tmp_path):
        pass
