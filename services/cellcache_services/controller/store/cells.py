"""The cells' last heartbeats, by which replicas share them and a restarted controller recalls them."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, delete, select, update

from cellcache_services.controller.store.database import insert_rows
from cellcache_services.controller.store.tables import cells

KEPT_RETIRED = 1000
FORGOTTEN = ""
"""The id of the row whose `earlier` sums the counters of all cells that are no longer kept."""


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
    heard = ", ".join(f"{name} = excluded.{name}" for name in ("seen", "heartbeat", "earlier", "retired"))
    # In order of id, so that two replicas cannot deadlock.
    insert_rows(connection, cells, CellRow._fields, sorted(rows), f"ON CONFLICT (id) DO UPDATE SET {heard}")


def set_draining(connection: Connection, cell: str, draining: bool) -> None:
    connection.execute(update(cells).where(cells.c.id == cell).values(draining=draining))


def retire(connection: Connection, ids: Collection[str]) -> None:
    for cell in sorted(ids):
        connection.execute(update(cells).where(cells.c.id == cell).values(retired=True))


def forget_retired(connection: Connection) -> None:
    """Keep only the cells that retired last: those that get a new id at each start would pile up."""
    retired = select(cells.c.id).where(cells.c.retired, cells.c.id != FORGOTTEN)
    if not (ids := connection.scalars(retired.order_by(cells.c.seen.desc()).offset(KEPT_RETIRED)).all()):
        return
    totals: Counter[str] = Counter()
    for cell in sorted([FORGOTTEN, *ids]):
        forgetting = delete(cells).where(cells.c.id == cell, cells.c.retired)
        for heartbeat, earlier in connection.execute(
            forgetting.returning(cells.c.heartbeat, cells.c.earlier)
        ):
            totals.update(json.loads(heartbeat).get("counters"))
            totals.update(json.loads(earlier))
    connection.execute(
        cells.insert(), CellRow(FORGOTTEN, 0, "{}", json.dumps(totals), retired=True)._asdict()
    )
