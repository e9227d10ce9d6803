"""The cells' last heartbeats, by which replicas share them and a restarted controller recalls them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from cellcache_services.controller.store.database import upsert
from cellcache_services.controller.store.tables import cells


class CellRow(NamedTuple):
    id: str
    seen: float
    heartbeat: str
    """JSON."""
    earlier: str
    """JSON: the counters of the cell's earlier lives."""
    draining: bool = False
    retired: bool = False


def read(connection: Connection) -> list[CellRow]:
    return [CellRow(*row) for row in connection.execute(select(cells))]


def write(connection: Connection, rows: Sequence[CellRow]) -> None:
    """Record that these cells were heard. Whether they drain is the operator's to say, and stays."""
    if rows:
        insert = upsert(connection, cells)
        heard = {name: insert.excluded[name] for name in ("seen", "heartbeat", "earlier", "retired")}
        # In order of id, so that two replicas cannot deadlock.
        values = [row._asdict() for row in sorted(rows)]
        connection.execute(insert.on_conflict_do_update(index_elements=["id"], set_=heard), values)


def set_draining(connection: Connection, cell: str, draining: bool) -> None:
    connection.execute(update(cells).where(cells.c.id == cell).values(draining=draining))


def retire(connection: Connection, ids: Collection[str]) -> None:
    for cell in sorted(ids):
        connection.execute(update(cells).where(cells.c.id == cell).values(retired=True))
