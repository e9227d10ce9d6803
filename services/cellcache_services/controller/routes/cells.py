"""`/v1/cells`: heartbeats, the list of cells, draining and retiring."""

from collections.abc import Iterable

from fastapi import APIRouter, HTTPException, Response

from cellcache.messages import Heartbeat, Orders
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.errors import Conflict
from cellcache_services.controller.roster import Cell
from cellcache_services.controller.state import State
from cellcache_services.controller.store import cells
from cellcache_services.controller.views import CellsView, CellView

router = APIRouter(prefix="/v1/cells", tags=["cells"])


@router.post("", dependencies=[Guarded], response_model=Orders)
async def send_heartbeat(heartbeat: Heartbeat, controller: Running) -> Response:
    """Register a cell and keep it alive. The answer holds the charter and the purges that it lacks."""
    orders = await controller.hear_and_catch_up(heartbeat)
    return Response(orders.json(), media_type="application/json")


@router.get("")
async def list_cells(controller: Running) -> CellsView:
    return CellsView(cells=cell_views(controller.state, controller.roster.present()))


@router.get("/{id}")
async def show_cell(id: str, controller: Running) -> CellView:
    return cell_views(controller.state, [_find(controller, id)])[0]


@router.post("/{id}/drain", dependencies=[Guarded])
async def drain_cell(id: str, controller: Running) -> CellView:
    """Send no more users to a cell, and have it hand its blocks to its peers. It ends as `drained`."""
    await controller.state.sync()
    cell = _find(controller, id)
    if not any(controller.roster.serves(other) for other in controller.roster.cells if other != id):
        raise Conflict(f"no other cell is live to take over from {id}; start one first")
    return await _set_draining(controller, cell, True)


@router.delete("/{id}/drain", dependencies=[Guarded])
async def cancel_drain(id: str, controller: Running) -> CellView:
    """Put a cell back into service."""
    await controller.state.sync()
    return await _set_draining(controller, _find(controller, id), False)


@router.delete("/{id}", dependencies=[Guarded], status_code=204)
async def retire_cell(id: str, controller: Running) -> None:
    """Take a stopped cell out of the plan now. One that is running joins again with its next heartbeat."""
    await controller.state.sync()
    await controller.database.run(cells.retire, [_find(controller, id).id])
    await controller.state.sync()


def cell_views(state: State, shown: Iterable[Cell]) -> list[CellView]:
    groups = state.issued.plan.groups if state.issued else ()
    preloads = state.issued.preloads if state.issued else {}
    group_of = {cell: number for number, group in enumerate(groups) for cell in group}
    return [
        CellView(
            **cell.heartbeat.model_dump(include=CellView.model_fields.keys() - {"counters", "preloaded"}),
            state=state.orders.state_of(cell),
            group=group_of.get(cell.id),
            preloaded=not preloads.get(cell.id) or cell.heartbeat.preloaded == state.plan_version,
            seen=cell.heard.wall,
            clock_skew=cell.clock_skew,
            counters=cell.counters(),
        )
        for cell in sorted(shown, key=lambda cell: (len(cell.id), cell.id))  # cell-9 before cell-10
    ]


def _find(controller: Controller, cell_id: str) -> Cell:
    cell = controller.roster.cells.get(cell_id)
    if cell is None or cell.retired:
        raise HTTPException(404, f"there is no cell {cell_id[:64]!r}; `cellcache status` lists them")
    return cell


async def _set_draining(controller: Controller, cell: Cell, draining: bool) -> CellView:
    await controller.database.run(cells.set_draining, cell.id, draining)
    await controller.state.sync()
    await controller.dispatch.deliver()
    await controller.dispatch.refresh()
    return cell_views(controller.state, [cell])[0]
