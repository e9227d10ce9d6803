"""Bounding a table that is only added to, by the age and the count of its rows."""

from typing import NamedTuple

from sqlalchemy import Connection, Table, delete, func, select

CHUNK = 10_000
"""Rows read or deleted at a time, so that reports get their turn in between."""


class Trimmed(NamedTuple):
    more: bool
    """Whether more rows may be due."""
    received: float
    """When the newest row that went had arrived; 0 if none went."""


def trim(connection: Connection, table: Table, received_before: float, limit: int) -> Trimmed:
    """Delete the oldest rows of a table with the columns `number` and `received`, up to a chunk of them."""
    number, received = table.c.number, table.c.received
    if (last := connection.scalar(select(func.max(number)))) is None:
        return Trimmed(False, 0)
    end = connection.scalar(select(number).order_by(number).offset(CHUNK - 1).limit(1)) or last
    due = (number <= end) & ((received < received_before) | (number <= last - limit))
    count, newest = connection.execute(select(func.count(), func.max(received)).where(due)).one()
    if count:
        connection.execute(delete(table).where(due))
    return Trimmed(count == CHUNK, newest or 0)
