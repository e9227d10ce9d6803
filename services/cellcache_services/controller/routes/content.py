"""`/v1/purge` and `/v1/preload`: what cells should forget, and what they should fetch."""

import time
from typing import Annotated, Literal, Self

from fastapi import APIRouter, HTTPException, Path, Response
from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from cellcache.messages import MAX_TARGET, CellId, Target
from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.preloading import MAX_PATHS
from cellcache_services.controller.store import preloads, purges
from cellcache_services.controller.views import PreloadsView, PreloadView, PurgeView

router = APIRouter(prefix="/v1", tags=["content"], dependencies=[Guarded])

_HIGHEST_CREDIBLE_PURGE = 2**53

JobId = Annotated[str, Path(pattern=r"^[0-9a-f]{16}$")]
Location = Annotated[str, Field(pattern=r"^(/|https?://)", max_length=MAX_TARGET)]


class _Order(BaseModel):
    """A misspelt key is refused: ignoring it would do something else than was meant."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class PurgeOrder(_Order):
    path: Location | None = None
    """A path, or its URL. Without a query it covers all its queries."""
    prefix: StrictBool | Target = False
    """True: all that begins with `path`. Or the prefix itself, in place of `path`."""
    everything: StrictBool = False

    @model_validator(mode="after")
    def _names_one_thing(self) -> Self:
        if (self.path is not None) + isinstance(self.prefix, str) + self.everything != 1:
            raise ValueError("give one of path, prefix and everything")
        return self


class PreloadOrder(_Order):
    path: Location | None = None
    paths: list[Location] = Field(default=[], max_length=MAX_PATHS)
    """Paths or their URLs. An HLS or DASH playlist stands for all that it lists."""
    cells: list[CellId] = Field(default=[], max_length=MAX_PATHS)
    """Only into the groups of these cells. Default: into every group."""
    pin: StrictBool = False
    """Keep each title whole and protected until `DELETE /v1/pins` lets it go."""
    wait: bool = False
    """Answer when it has ended, not when it has begun."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.path or self.paths):
            raise ValueError("give path or paths")
        return self


@router.post("/purge")
async def purge(order: PurgeOrder, controller: Running) -> PurgeView:
    """Make every cell forget. Those that answer have done so when this returns."""
    named = order.prefix if isinstance(order.prefix, str) else order.path or "/"
    scope: Literal["path", "prefix"] = "prefix" if order.prefix or order.everything else "path"
    paths = (
        controller.locations.prefixes(named) if scope == "prefix" else [controller.locations.read(named).key]
    )
    paths = ["/"] if named == "/" and scope == "prefix" else paths
    cells = controller.roster.present()
    shown = (cell.heartbeat.purge_number for cell in cells)
    above = max((number for number in shown if number < _HIGHEST_CREDIBLE_PURGE), default=0)
    for path in paths:
        number = await controller.database.run(purges.add, path, scope, above)
    await controller.state.sync()
    await controller.dispatch.deliver()
    return PurgeView(
        number=number,
        path=paths[0],
        scope=scope,
        applied=sorted(cell.id for cell in cells if cell.heartbeat.purge_number >= number),
        pending=sorted(cell.id for cell in cells if cell.heartbeat.purge_number < number),
    )


@router.post("/preload", status_code=202, responses={200: {"model": PreloadView}})
async def start_preload(order: PreloadOrder, controller: Running, response: Response) -> PreloadView:
    """Fetch objects into the cells. `Location` says where to follow the progress."""
    paths = [order.path, *order.paths] if order.path else order.paths
    job = await controller.preloading.start(paths, order.cells, order.pin)
    response.headers["Location"] = f"preload/{job.id}"
    if order.wait:
        await controller.preloading.wait(job.id)
        response.status_code = 200
    return job


@router.get("/preload")
async def list_preloads(controller: Running) -> PreloadsView:
    return PreloadsView(preloads=await controller.database.run(preloads.read, time.time()))


@router.get("/preload/{id}")
async def show_preload(id: JobId, controller: Running) -> PreloadView:
    for job in await controller.database.run(preloads.read, time.time(), id):
        return job
    raise HTTPException(404, f"there is no preload {id}")


@router.delete("/preload/{id}", status_code=204)
async def cancel_preload(id: JobId, controller: Running) -> None:
    """Stop a preload and forget it. What it has fetched stays."""
    if not await controller.database.run(preloads.remove, id):
        raise HTTPException(404, f"there is no preload {id}")
