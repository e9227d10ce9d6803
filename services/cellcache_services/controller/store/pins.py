"""Pinned titles: what the cells must keep whole until the operator lets go."""

from collections.abc import Sequence

from pydantic import BaseModel
from sqlalchemy import Connection, delete, insert, select, update

from cellcache_services.controller.store.tables import control, pins


class Pin(BaseModel):
    path: str
    """The key of the playlist or file that the operator named."""
    objects: dict[str, int]
    """The target of each object of the title, and its size: 0 until it has been fetched."""
    cells: list[str] = []
    """It holds in the groups of these cells; with none, in every group."""

    def holds_in(self, group: Sequence[str]) -> bool:
        return not self.cells or not set(self.cells).isdisjoint(group)


def write(connection: Connection, path: str, pin: Pin | None) -> bool:
    """Replace a title's pin, or with None remove it. Returns whether there was one."""
    connection.execute(update(control).values(pin_changes=control.c.pin_changes + 1))
    existed = connection.execute(delete(pins).where(pins.c.path == path)).rowcount > 0
    if pin is not None:
        connection.execute(insert(pins).values(path=path, body=pin.model_dump_json()))
    return existed


def read(connection: Connection) -> list[Pin]:
    return [
        Pin.model_validate_json(body)
        for body in connection.scalars(select(pins.c.body).order_by(pins.c.path))
    ]
