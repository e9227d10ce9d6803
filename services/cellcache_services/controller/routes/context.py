"""`/v1/types`, `/v1/ties` and `/v1/presence`: what the `context` strategy is told of users."""

import time
from typing import Annotated

from fastapi import APIRouter
from pydantic import Field

from cellcache.messages import MAX_BATCH, MAX_USER, Message
from cellcache.planning.surroundings import Presence, Surroundings, Tie
from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.store import surroundings, tables

router = APIRouter(prefix="/v1", tags=["context"], dependencies=[Guarded])

User = Annotated[str, Field(min_length=1, max_length=MAX_USER)]
Name = Annotated[str, Field(pattern=r"^[^\x00]+$", max_length=64)]


class UserType(Message):
    user: User
    type: Name | None = Field(description="Null removes the user's type.")


class UserTie(Message):
    """One direction of a tie. Users act together only if both directions reach the threshold."""

    user: User
    other: User
    weight: float = Field(
        default=1, ge=0, le=1, description="How much `other` sways `user`. 0 removes the tie."
    )


class UserPresence(Message):
    user: User
    cell: Name | None = Field(description="Null says that the user has left.")
    time: float | None = Field(default=None, ge=0, description="Seconds since 1970. Now, if absent or later.")


class TypesReport(Message):
    types: list[UserType] = Field(max_length=MAX_BATCH)


class TiesReport(Message):
    ties: list[UserTie] = Field(max_length=MAX_BATCH)


class PresenceReport(Message):
    presence: list[UserPresence] = Field(max_length=MAX_BATCH)


@router.post("/types", status_code=204)
async def set_types(report: TypesReport, controller: Running) -> None:
    """Give users types. Mobility, preference and demand are learned for each type."""
    await controller.learn(Surroundings(types={row.user: row.type or "" for row in report.types}))


@router.post("/ties", status_code=204)
async def set_ties(report: TiesReport, controller: Running) -> None:
    """Add or change social ties. The controller never infers one."""
    await controller.learn(Surroundings(ties=[Tie(row.user, row.other, row.weight) for row in report.ties]))


@router.post("/presence", status_code=204)
async def report_presence(report: PresenceReport, controller: Running) -> None:
    """Say which cell users stand in. Redirects follow at once, and preloads at the next plan."""
    now = time.time()
    reports = [Presence(now if row.time is None else row.time, row.user, row.cell) for row in report.presence]
    await controller.learn(Surroundings(presence=reports))


@router.delete("/types", status_code=204)
async def clear_types(controller: Running) -> None:
    """Remove every user's type."""
    await controller.database.run(surroundings.clear, tables.types)
    await controller.database.scrub()


@router.delete("/ties", status_code=204)
async def clear_ties(controller: Running) -> None:
    """Remove every tie."""
    await controller.database.run(surroundings.clear, tables.ties)
    await controller.database.scrub()
