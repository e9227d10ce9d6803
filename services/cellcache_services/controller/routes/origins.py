"""`/v1/routes`, `/v1/pins` and `/v1/offline`: where content comes from, and what is kept for an outage."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from cellcache.http.route_settings import without_password
from cellcache.messages import MAX_TARGET
from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.offline import offline_titles
from cellcache_services.controller.views import OfflineView, PinsView, PinView, RoutesView, RouteView

router = APIRouter(prefix="/v1", tags=["content"], dependencies=[Guarded])


@router.get("/routes")
async def list_routes(controller: Running) -> RoutesView:
    """The routes in force, without their credentials. They are changed in the controller's route file."""
    route_file = controller.state.route_file
    routes = [
        RouteView(
            name=route.name,
            host=route.host,
            prefix=f"{route.prefix}/",
            origin=route.settings.origin and without_password(route.settings.origin),
        )
        for route in route_file.routes
    ]
    return RoutesView(routes=routes, failure=route_file.failure)


@router.get("/pins")
async def list_pins(controller: Running) -> PinsView:
    await controller.state.sync()
    pins = controller.state.pins.values()
    return PinsView(
        pins=[
            PinView(path=pin.path, objects=len(pin.objects), bytes=sum(pin.objects.values())) for pin in pins
        ]
    )


@router.delete("/pins", status_code=204)
async def unpin(path: Annotated[str, Query(max_length=MAX_TARGET)], controller: Running) -> None:
    """Let a title be evicted again. It stays cached for as long as it earns its place."""
    await controller.state.sync()
    key = path if path in controller.state.pins else controller.locations.read(path).key
    if not await controller.pinning.replace(key, None):
        raise HTTPException(404, f"{path[:80]} is not pinned; `cellcache status` lists what is")


@router.get("/offline")
async def list_offline_titles(controller: Running) -> OfflineView:
    """The titles that would play if the origin were away now."""
    titles = await offline_titles(controller.state, controller.calls, controller.locations)
    whole = {title.path for title in titles if title.pinned}
    return OfflineView(titles=titles, incomplete=sorted(controller.state.pins.keys() - whole))
