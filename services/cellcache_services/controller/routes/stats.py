"""`/health` and `/v1/stats`: how the pool is doing."""

import time
from collections import Counter
from typing import Annotated

from fastapi import APIRouter, Query, Request

from cellcache_services.controller.dependencies import Running
from cellcache_services.controller.routes.cells import cell_views
from cellcache_services.controller.series import LONGEST_SECONDS
from cellcache_services.controller.viewers import link_view, viewers_view
from cellcache_services.controller.views import Health, SeriesView, StatsView

router = APIRouter(tags=["stats"])


@router.get("/health")
async def health(controller: Running) -> Health:
    state, answering = controller.state, controller.roster.answering()
    return Health(
        plan_version=state.plan_version,
        planner=state.plans_here,
        live_cells=sum(cell.serves for cell in answering),
        settled=not controller.replanning.outdated() and all(map(state.orders.has_its_charter, answering)),
    )


@router.get("/v1/stats")
async def show_stats(request: Request, controller: Running, fresh: bool = False) -> StatsView:
    """Counters as of the last heartbeats; with `fresh`, as of now."""
    if fresh:
        await controller.dispatch.refresh()
    state = controller.state
    totals = state.roster.totals()
    cells = cell_views(state, state.roster.present())
    sent = [cell.counters["served_bytes"] + cell.counters["peer_bytes"] for cell in cells]
    gdr = totals["misses"] / totals["requests"] if totals["requests"] else None
    trusted = request.app.state.token.check(request.headers.get("authorization"))
    said = [cell.heartbeat for cell in state.roster.answering()]
    not_stored = sum((Counter(heartbeat.not_stored) for heartbeat in said), Counter())
    demand = sum(heartbeat.exposed_demand + heartbeat.protected_demand for heartbeat in said)
    return StatsView(
        time=time.time(),
        strategy=state.issued.plan.strategy if state.issued else controller.settings.strategy,
        plan_version=state.plan_version,
        plan_failure=state.control.failure,
        origin=controller.settings.origin if trusted else None,
        totals=totals,
        gdr=gdr,
        ldr=None if gdr is None else 1 - gdr,
        load_imbalance=max(sent) * len(sent) / sum(sent) if any(sent) else None,
        outlives_a_cell=1 - max(each.exposed_demand for each in said) / demand if demand else None,
        link=link_view(state.link, time.monotonic()),
        viewers=viewers_view(state.link, time.monotonic(), trusted),
        cells=cells,
        not_stored=dict(not_stored.most_common()),
        unreachable=sorted({name for heartbeat in said for name in heartbeat.unreachable}) if trusted else [],
        route_failure=state.route_file.failure if trusted else None,
    )


@router.get("/v1/stats/series")
async def show_series(
    controller: Running, seconds: Annotated[float, Query(gt=0, le=LONGEST_SECONDS)] = 600
) -> SeriesView:
    """The totals over the last `seconds`, since this replica started."""
    return SeriesView(points=controller.series.last(seconds, time.time()))
