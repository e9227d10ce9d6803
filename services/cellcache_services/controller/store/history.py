"""Viewers' requests: adding each once, reading them for the planner, and forgetting them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from cellcache.planning.history import Row
from cellcache_services.controller.store import plans, surroundings
from cellcache_services.controller.store.database import upsert
from cellcache_services.controller.store.tables import control, erasures, reports, requests

KEPT_REPORT_IDS = 1_000_000
_CHUNK = 10_000
"""Rows read or deleted at a time, so that reports get their turn in between."""


class Batch(NamedTuple):
    """A report, as it is stored."""

    digest: str | None
    """Of its id."""
    rows: list[dict[str, Any]]


def add(connection: Connection, batches: Sequence[Batch]) -> list[bool]:
    """Store the batches not seen before, and say of each whether it was new."""
    unseen: set[str] = set()
    if digests := sorted({batch.digest for batch in batches if batch.digest}):
        noting = upsert(connection, reports).on_conflict_do_nothing().returning(reports.c.digest)
        unseen.update(connection.scalars(noting, [{"digest": digest} for digest in digests]))
    new, rows = [], []
    for batch in batches:
        new.append(batch.digest is None or batch.digest in unseen)
        if new[-1]:
            unseen -= {batch.digest}
            rows += batch.rows
    if rows:
        connection.execute(insert(requests), rows)
    return new


def read(connection: Connection, limit: int) -> Iterator[Row]:
    """The latest `limit` requests, in order of arrival."""
    column = requests.c
    query = (
        select(*column["time", "pseudonym", "object", "size", "cell", "x", "y", "type"])
        .where(column.number > _last_beyond(connection, limit))
        .order_by(column.number)
        .execution_options(yield_per=_CHUNK)
    )
    for time, user, key, size, cell, x, y, kind in connection.execute(query):
        yield time, user, key, size, cell, None if x is None else (x, y), kind


def is_empty(connection: Connection) -> bool:
    return connection.scalar(select(requests.c.number).limit(1)) is None


def count(connection: Connection, pseudonym: str) -> int:
    return connection.execute(select(func.count()).where(requests.c.pseudonym == pseudonym)).scalar_one()


def erase(connection: Connection, pseudonym: str, now: float) -> None:
    """Forget a user, and leave word for the other replicas and for a plan being made."""
    numbering = update(control).values(erased=control.c.erased + 1).returning(control.c.erased)
    connection.execute(
        insert(erasures).values(number=connection.scalar(numbering), time=now, pseudonym=pseudonym)
    )
    connection.execute(delete(requests).where(requests.c.pseudonym == pseudonym))
    surroundings.erase(connection, pseudonym)
    plans.erase(connection, pseudonym)


def erased_after(connection: Connection, number: int) -> Sequence[str]:
    return connection.scalars(select(erasures.c.pseudonym).where(erasures.c.number > number)).all()


def expire(connection: Connection, received_before: float, limit: int, erased_before: float) -> bool:
    """Delete some of what is too old or too much. True if there may be more."""
    connection.execute(delete(erasures).where(erasures.c.time < erased_before))
    last_report = select(func.max(reports.c.number)).scalar_subquery()
    connection.execute(delete(reports).where(reports.c.number <= last_report - KEPT_REPORT_IDS))
    oldest = select(requests.c.number).order_by(requests.c.number).limit(_CHUNK)
    due = (requests.c.received < received_before) | (requests.c.number <= _last_beyond(connection, limit))
    deleted = connection.execute(delete(requests).where(requests.c.number.in_(oldest), due)).rowcount
    return surroundings.expire(connection, received_before, limit) or deleted == _CHUNK


def _last_beyond(connection: Connection, limit: int) -> int:
    return (connection.scalar(select(func.max(requests.c.number))) or 0) - limit
