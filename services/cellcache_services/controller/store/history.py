"""Viewers' requests: adding each once, reading them for the planner, and forgetting them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from cellcache.planning.history import Row
from cellcache_services.controller.store import plans, surroundings
from cellcache_services.controller.store.database import insert_rows, upsert
from cellcache_services.controller.store.expiry import CHUNK, trim
from cellcache_services.controller.store.tables import (
    control,
    erasures,
    presence,
    reports,
    requests,
    stretch_of,
)

KEPT_REPORT_IDS = 1_000_000
_COLUMNS = ("received", "time", "pseudonym", "object", "size", "cell", "x", "y", "type")

StoredRow = tuple[
    float, float, str | None, str, int | None, str | None, float | None, float | None, str | None
]
"""In the order of `_COLUMNS`."""


class Batch(NamedTuple):
    """A report, as it is stored."""

    digest: str | None
    """Of its id."""
    received: float
    rows: list[StoredRow]


def add(connection: Connection, batches: Sequence[Batch]) -> list[bool]:
    """Store the batches not seen before, and say of each whether it was new."""
    unseen = _note_ids(connection, {batch.digest: batch.received for batch in batches if batch.digest})
    new, rows = [], []
    for batch in batches:
        new.append(batch.digest is None or batch.digest in unseen)
        if new[-1]:
            unseen -= {batch.digest}
            rows += batch.rows
    insert_rows(connection, requests, _COLUMNS, rows)
    return new


def read(connection: Connection, limit: int) -> Iterator[Row]:
    """The latest `limit` requests, in order of arrival."""
    column = requests.c
    last = connection.scalar(select(func.max(column.number))) or 0
    query = (
        select(*column["time", "pseudonym", "object", "size", "cell", "x", "y", "type"])
        .where(column.number > last - limit)
        .order_by(column.number)
        .execution_options(yield_per=CHUNK)
    )
    for time, user, key, size, cell, x, y, kind in connection.execute(query):
        yield time, user, key, size, cell, None if x is None else (x, y), kind


def is_empty(connection: Connection) -> bool:
    return connection.scalar(select(requests.c.number).limit(1)) is None


def count(connection: Connection, pseudonym: str) -> int:
    return connection.execute(
        select(func.count()).select_from(requests).where(_of_user(pseudonym))
    ).scalar_one()


def erase(connection: Connection, pseudonym: str, now: float) -> None:
    """Forget a user, and leave word for the other replicas and for a plan being made."""
    numbering = update(control).values(erased=control.c.erased + 1).returning(control.c.erased)
    connection.execute(
        insert(erasures).values(number=connection.scalar(numbering), time=now, pseudonym=pseudonym)
    )
    connection.execute(delete(requests).where(_of_user(pseudonym)))
    surroundings.erase(connection, pseudonym)
    plans.erase(connection, pseudonym)


def erased_after(connection: Connection, number: int) -> Sequence[str]:
    return connection.scalars(select(erasures.c.pseudonym).where(erasures.c.number > number)).all()


def expire(connection: Connection, received_before: float, limit: int, erased_before: float) -> bool:
    """Delete some of what is too old or too much. True if there may be more."""
    connection.execute(delete(erasures).where(erasures.c.time < erased_before))
    rows = trim(connection, requests, received_before, limit)
    # A report whose rows have gone cannot be in the history twice, so its id can go too.
    ids = trim(connection, reports, max(received_before, rows.received), KEPT_REPORT_IDS)
    return trim(connection, presence, received_before, limit).more or rows.more or ids.more


def _note_ids(connection: Connection, received: dict[str, float]) -> set[str]:
    """Store the digests of reports' ids, and give those that are new."""
    ids = sorted(received.items())  # in order, so that two replicas cannot deadlock
    if not ids:
        return set()
    if connection.dialect.name != "sqlite":
        noting = upsert(connection, reports).on_conflict_do_nothing().returning(reports.c.digest)
        return set(connection.scalars(noting, [{"digest": digest, "received": time} for digest, time in ids]))
    # Each row that SQLite returns costs a turn at the GIL. It has one writer, so ask for the few known ones.
    new, digests = set(received), list(received)
    for start in range(0, len(digests), CHUNK):
        known = select(reports.c.digest).where(reports.c.digest.in_(digests[start : start + CHUNK]))
        new.difference_update(connection.scalars(known))
    insert_rows(connection, reports, ("digest", "received"), [row for row in ids if row[0] in new])
    return new


def _of_user(pseudonym: str) -> ColumnElement[bool]:
    """Naming every stretch lets the index be used: one probe for each."""
    first, last = (
        select(stretch_of(end(requests.c.number))).correlate(None).scalar_subquery()
        for end in (func.min, func.max)
    )
    stretches = select(first.label("stretch")).cte("stretches", recursive=True, nesting=True)
    stretches = stretches.union_all(select(stretches.c.stretch + 1).where(stretches.c.stretch < last))
    return stretch_of(requests.c.number).in_(select(stretches.c.stretch)) & (
        requests.c.pseudonym == pseudonym
    )
