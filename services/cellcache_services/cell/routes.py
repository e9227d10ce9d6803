"""The cell's own routes, all under `/_cellcache/`."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel

from cellcache.messages import Heartbeat, Inventory, InventoryQuery, Orders, Preload, Preloaded
from cellcache_services.cell import inventory
from cellcache_services.cell.service import Service
from cellcache_services.runtime.auth import require_token
from cellcache_services.runtime.metrics import Metric, counters_of

PREFIX = "/_cellcache"
_SETTLE_SECONDS = 3
_BY_ROUTE = {
    "route_requests": "Requests from viewers",
    "route_served_bytes": "Content sent to viewers",
    "route_origin_bytes": "Content received from the origin",
}

router = APIRouter(prefix=PREFIX)
_guarded = [Depends(require_token)]


async def _running(request: Request) -> Service:
    return request.app.state.service


Running = Annotated[Service, Depends(_running)]


class Health(BaseModel):
    status: str
    id: str
    plan_version: int


@router.get("/health")
async def health(service: Running) -> Health:
    """200 once the cell has a plan and serves, and until it is told to stop."""
    if service.stopping:
        raise HTTPException(503, "this cell is stopping")
    if service.cell.charter is None or not service.content.ready.is_set():
        raise HTTPException(503, "this cell has not yet had a plan from its controller", {"Retry-After": "1"})
    return Health(status="ok", id=service.cell.id, plan_version=service.cell.charter.plan_version)


@router.get("/stats", dependencies=_guarded)
async def stats(service: Running) -> Heartbeat:
    """What the next heartbeat would say."""
    return service.heartbeat()


@router.post("/orders", dependencies=_guarded, status_code=204)
async def orders(service: Running, orders: Orders) -> None:
    """Put a charter or purges in force now."""
    await service.obey(orders)


@router.post("/preload", dependencies=_guarded)
async def preload(service: Running, order: Preload) -> Preloaded:
    """Fetch an object into this cell's group."""
    return await service.cell.preloader.load(service.cell.routes.read_target(order.path))


@router.post("/inventory", dependencies=_guarded)
async def held_objects(service: Running, query: InventoryQuery) -> Inventory:
    """What this cell holds of some objects, or of its titles, that it would serve in an outage."""
    cell = service.cell
    return await (inventory.titles(cell) if query.keys is None else inventory.holdings(cell, query.keys))


@router.get("/inventory/listed", dependencies=_guarded)
async def listed_objects(service: Running, key: str) -> list[str]:
    """What a stored playlist names."""
    if (listed := await inventory.listed_in(service.cell, key)) is None:
        raise HTTPException(404, "the group has no such playlist")
    return listed


@router.post("/flush", dependencies=_guarded, status_code=204)
async def flush(service: Running) -> None:
    """Finish storing what has arrived, send the buffered reports and write the access log now."""
    with suppress(TimeoutError):
        await asyncio.wait_for(service.cell.settle(), _SETTLE_SECONDS)
    await service.access_log.write_log()
    await service.controller.report()


def cell_metrics(service: Service) -> Iterator[Metric]:
    cell, metrics = service.cell, service.cell.metrics
    yield from counters_of(metrics)
    yield Metric("bypasses", "Responses not stored", lambda: metrics.bypasses, label="reason")
    yield Metric("bypass_bytes", "Content not stored", lambda: metrics.bypass_bytes, label="reason")
    for name, meaning in _BY_ROUTE.items():
        yield Metric(name, meaning, partial(getattr, metrics, name), label="route")
    video, prefetcher = service.video, service.video.prefetcher
    yield Metric("playlists", "Playlists served", lambda: video.playlists, label="outcome")
    yield Metric("prefetched_segments", "Segments fetched ahead of a playback", lambda: prefetcher.segments)
    yield Metric(
        "improved_segments", "Segments fetched for a better rendition", lambda: prefetcher.improvements
    )
    gauges = {
        "link_used_mbps": ("This cell's use of the backhaul", lambda: video.guide.use.rate / 1e6),
        "link_capacity_mbps": (
            "What it knows of the link; 0 if nothing",
            lambda: (video.guide.share.capacity or 0) / 1e6,
        ),
        "playbacks": ("Playbacks in progress", lambda: len(video.guide.active)),
        "playbacks_held_back": (
            "Those kept below their best rendition",
            lambda: video.guide.report().playbacks_held_back,
        ),
        "unreachable_routes": (
            "Routes whose origin does not answer",
            lambda: len(cell.upstream.unreachable()),
        ),
        "capacity_bytes": ("Disk that the cell may use", lambda: cell.store.ledger.capacity),
        "used_bytes": ("Disk that its pieces take", lambda: cell.store.ledger.used),
        "memory_bytes": (
            "Blocks in memory that are arriving or were not stored",
            lambda: cell.fills.holding.used,
        ),
        "fills": ("Downloads from the origin in progress", lambda: len(cell.fills)),
        "loading": ("1 until the index has been read or rebuilt", lambda: not cell.store.loaded.is_set()),
        "jobs_pending": ("Admissions, recodings and copies that wait", lambda: cell.jobs_pending),
        "pieces": ("Whole blocks, fragments and copies held", lambda: len(cell.store.ledger)),
        "repairs_pending": ("Blocks that wait for repair or a new home", lambda: cell.sweep.pending),
        "silent_peers": ("Peers that do not answer", lambda: len(cell.membership.silent_since)),
        "requests_in_progress": ("Viewers' requests in progress", lambda: service.content.in_progress),
        "controller_connected": (
            "1 if the last heartbeat was answered",
            lambda: service.controller.connected,
        ),
    }
    for name, (meaning, read) in gauges.items():
        yield Metric(name, meaning, read, "gauge")
