"""Users' types, ties and presence, by pseudonym. Presence expires with the history; the rest stays."""

from collections.abc import Callable
from sys import intern

from sqlalchemy import Connection, Table, bindparam, delete, select

from cellcache.planning.surroundings import Presence, Surroundings, Tie
from cellcache_services.controller.store import control
from cellcache_services.controller.store.database import upsert
from cellcache_services.controller.store.tables import presence, ties, types


def add(connection: Connection, given: Surroundings, pseudonym: Callable[[str], str], now: float) -> None:
    """Replace what was known of the same users and pairs. An empty type, or a weight of 0, removes."""
    # The lock puts writers in order, so that presence is committed in the order of its numbers.
    control.read(connection, lock=True)
    _replace(connection, types, "type", {(pseudonym(user),): name for user, name in given.types.items()})
    weights = {
        (pseudonym(user), pseudonym(other)): weight for user, other, weight in given.ties if user != other
    }
    _replace(connection, ties, "weight", weights)
    reports = [
        {"received": now, "time": min(time, now), "pseudonym": pseudonym(user), "cell": cell or ""}
        for time, user, cell in given.presence
    ]
    if reports:
        connection.execute(upsert(connection, presence).on_conflict_do_nothing(), reports)


def read(connection: Connection, limit: int) -> Surroundings:
    """With the latest `limit` reports of presence."""
    return Surroundings(
        types=dict(connection.execute(select(types)).tuples().all()),
        ties=[Tie(intern(user), intern(other), w) for user, other, w in connection.execute(select(ties))],
        presence=presence_after(connection, 0, limit)[1],
    )


def presence_after(connection: Connection, number: int, limit: int) -> tuple[int, list[Presence]]:
    """The last report's number, and the latest `limit` of those after `number`, in order of arrival."""
    query = select(*presence.c["number", "time", "pseudonym", "cell"]).where(presence.c.number > number)
    rows = connection.execute(query.order_by(presence.c.number.desc()).limit(limit)).all()
    reports = [Presence(time, intern(user), intern(cell) or None) for _, time, user, cell in reversed(rows)]
    return rows[0].number if rows else number, reports


def knows(connection: Connection, pseudonym: str) -> bool:
    columns = types.c.pseudonym, ties.c.pseudonym, ties.c.other, presence.c.pseudonym
    return any(connection.scalar(select(column).where(column == pseudonym).limit(1)) for column in columns)


def clear(connection: Connection, table: Table) -> None:
    connection.execute(delete(table))


def erase(connection: Connection, pseudonym: str) -> None:
    """Others' ties to the user go too."""
    for table in (types, ties, presence):
        connection.execute(delete(table).where(table.c.pseudonym == pseudonym))
    connection.execute(delete(ties).where(ties.c.other == pseudonym))


def _replace(connection: Connection, table: Table, column: str, values: dict) -> None:
    keys = table.primary_key.columns.keys()
    rows = [{**dict(zip(keys, key, strict=True)), column: value} for key, value in values.items()]
    if rows:
        connection.execute(delete(table).where(*(table.c[key] == bindparam(key) for key in keys)), rows)
    if kept := [row for row in rows if row[column]]:
        connection.execute(table.insert(), kept)
