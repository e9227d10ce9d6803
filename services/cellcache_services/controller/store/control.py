"""The one row through which replicas agree. Updating it locks it, which puts their writes in order."""

from typing import NamedTuple

from sqlalchemy import Connection, select, update

from cellcache_services.controller.store.tables import control


class Control(NamedTuple):
    salt: str = ""
    """Makes this database's pseudonyms differ from any other's."""
    planner: str | None = None
    """The replica that plans."""
    renewals: int = 0
    """Rises for as long as that replica lives."""
    asked: int = 0
    """Requests for a new plan."""
    answered: int = 0
    failure: str | None = None
    """Why the last replan failed, if it did."""
    plan_version: int = 0
    purged: int = 0
    """The number of the last purge."""
    purges_forgotten: int = 0
    """The number of the last purge dropped from the log."""
    erased: int = 0
    """The number of the last erasure."""
    pin_changes: int = 0
    """Rises whenever a title is pinned or unpinned."""


def read(connection: Connection, *, lock: bool = False) -> Control:
    query = select(*(control.c[name] for name in Control._fields))
    return Control(*connection.execute(query.with_for_update() if lock else query).one())


def claim(connection: Connection, replica: str, renewals: int) -> None:
    """Take or renew the right to plan, unless someone has since `renewals` was read."""
    connection.execute(
        update(control).where(control.c.renewals == renewals).values(planner=replica, renewals=renewals + 1)
    )


def resign(connection: Connection, replica: str) -> None:
    connection.execute(update(control).where(control.c.planner == replica).values(planner=None))


def ask(connection: Connection) -> int:
    """Request a new plan. It has been tried once `answered` reaches the number returned."""
    asking = update(control).values(asked=control.c.asked + 1).returning(control.c.asked)
    return connection.execute(asking).scalar_one()


def answer(connection: Connection, replica: str, asked: int, failure: str | None) -> None:
    connection.execute(
        update(control).where(control.c.planner == replica).values(answered=asked, failure=failure)
    )
