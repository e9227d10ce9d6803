"""The plan in force. Earlier ones are deleted, since they name users."""

from collections.abc import Collection

from sqlalchemy import Connection, delete, insert, select, update

from cellcache_services.controller.issued import IssuedPlan
from cellcache_services.controller.store import control, tables
from cellcache_services.controller.store.tables import erasures, plans


def read(connection: Connection) -> IssuedPlan | None:
    body = connection.scalar(select(plans.c.body))
    return None if body is None else IssuedPlan.model_validate_json(body)


def write(connection: Connection, replica: str, begun: control.Control, body: str) -> None:
    """Put in force a plan begun under `begun`, unless another replica has taken over meanwhile."""
    now = control.read(connection, lock=True)
    if (now.planner, now.plan_version) != (replica, begun.plan_version):
        return
    erased = connection.scalars(select(erasures.c.pseudonym).where(erasures.c.number > begun.erased)).all()
    version = now.plan_version + 1
    connection.execute(delete(plans))
    connection.execute(insert(plans).values(version=version, body=_without(body, erased)))
    connection.execute(update(tables.control).values(plan_version=version))
    control.answer(connection, replica, begun.asked, failure=None)


def erase(connection: Connection, pseudonym: str) -> None:
    for version, body in connection.execute(select(plans).where(plans.c.body.contains(pseudonym))).all():
        erased = _without(body, [pseudonym])
        connection.execute(update(plans).where(plans.c.version == version).values(body=erased))


def _without(body: str, pseudonyms: Collection[str]) -> str:
    if not pseudonyms:
        return body
    issued = IssuedPlan.model_validate_json(body)
    return issued.model_copy(update={"plan": issued.plan.without(*pseudonyms)}).model_dump_json()
