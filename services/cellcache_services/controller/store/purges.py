"""The numbered log of purges, from which a cell that was away catches up."""

from sqlalchemy import Connection, delete, insert, select, update

from cellcache.messages import Purge
from cellcache_services.controller.store import control, tables
from cellcache_services.controller.store.tables import purges

KEPT_PURGES = 1000


def add(connection: Connection, path: str, scope: str, above: int) -> int:
    """Log a purge and return its number. It is over `above`, which a cell has from a lost database."""
    before = control.read(connection, lock=True)
    number = max(before.purged, above) + 1
    connection.execute(insert(purges).values(number=number, path=path, scope=scope))
    beyond = select(purges.c.number).order_by(purges.c.number.desc()).offset(KEPT_PURGES).limit(1)
    forgotten = connection.scalar(beyond) or before.purges_forgotten
    connection.execute(delete(purges).where(purges.c.number <= forgotten))
    connection.execute(update(tables.control).values(purged=number, purges_forgotten=forgotten))
    return number


def after(connection: Connection, number: int) -> list[Purge]:
    rows = connection.execute(select(purges).where(purges.c.number > number).order_by(purges.c.number))
    return [Purge(**row._asdict()) for row in rows]
