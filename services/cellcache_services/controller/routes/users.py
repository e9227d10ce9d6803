"""`/v1/requests` and `/v1/users`: what viewers asked for, where each goes, and forgetting one."""

import time
from typing import Annotated

from fastapi import APIRouter, Path

from cellcache.messages import MAX_USER, Report
from cellcache.planning import Explanation
from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.store import history, surroundings
from cellcache_services.controller.views import Receipt, UserView

router = APIRouter(prefix="/v1", tags=["users"], dependencies=[Guarded])

UserId = Annotated[str, Path(min_length=1, max_length=MAX_USER)]


@router.post("/requests")
async def report_requests(report: Report, controller: Running) -> Receipt:
    """Add requests to the history that plans are made from. They are on disk when this answers."""
    return Receipt.of(len(report.requests), await controller.reports.add(report, time.time()))


@router.get("/users/{id:path}")
async def explain_user(id: UserId, controller: Running) -> UserView:
    """Where a user is sent, and why."""
    pseudonym = controller.pseudonym(id)
    requests = await controller.database.run(history.count, pseudonym)
    routing = controller.state.router
    why = routing.explain(pseudonym) if routing else Explanation(cell=None, reason="No cell has joined.")
    why.known |= requests > 0 or await controller.database.run(surroundings.knows, pseudonym)
    return UserView(**dict(why), id=id, plan_version=controller.state.plan_version, requests=requests)


@router.delete("/users/{id:path}", status_code=204)
async def erase_user(id: UserId, controller: Running) -> None:
    """Erase a user from the history, from the plan and from the reports that cells still hold."""
    await controller.dispatch.flush()
    await controller.database.run(history.erase, controller.pseudonym(id), time.time())
    await controller.state.sync()
    await controller.database.scrub()
