"""`/steering`: Content Steering manifests, by which an HLS or DASH player changes cell mid-stream."""

from itertools import chain, islice
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import JSONResponse

from cellcache.messages import MAX_TARGET
from cellcache_services.controller.dependencies import Running
from cellcache_services.controller.hints import take_hints
from cellcache_services.controller.watch import CORS

router = APIRouter(tags=["steering"])

_TTL_SECONDS = 10
_SHORT_TTL_SECONDS = 2
"""While a cell that would be offered is away. In a rolling restart, it is the next one's replacement."""
_PATHWAYS = 3
_BASES = {"hls": ".", "dash": "cellcache"}
"""HLS calls a playlist's only pathway `.`; an MPD has to name its own."""


@router.get("/steering/{protocol}")
async def steer(
    protocol: Literal["hls", "dash"],
    request: Request,
    controller: Running,
    path: Annotated[str, Query(max_length=MAX_TARGET, description="The stream's playlist.")] = "/",
    base: Annotated[
        str | None, Query(pattern=r"^[A-Za-z0-9._-]{1,64}$", description="The playlist's own pathway.")
    ] = None,
) -> JSONResponse:
    """Each cell is a pathway, cloned from the playlist's: the user's cell first, then some of its group."""
    query, hints = take_hints(request.url.query, request.headers)
    address = request.client.host if request.client else None
    user = controller.routes.default.keys.read("/", query, request.headers, address).user
    key = controller.routes.default.keys.read_target(path).key
    # Players quote the pathway, and a DASH player lists all that it used since it last asked.
    current = request.query_params.get(f"_{protocol.upper()}_pathway", "").strip('"').rpartition(",")[2]
    roster = controller.roster
    if user is None and hints.position is None and hints.cell is None and roster.serves(current):
        first = current  # nothing is known that would justify a move
    else:
        first = controller.route(user, key, hints.position, hints.cell).id
    charter = controller.state.orders.charters.get(first)
    # From the next cell round, so that the viewers of a cell that fails do not all land on the same one.
    others = filter(roster.serves, chain(charter.peers() if charter else (), roster.cells))
    cells = list(dict.fromkeys([first, *islice(others, 2 * _PATHWAYS)]))[:_PATHWAYS]
    is_short = len(cells) < _PATHWAYS and any(
        not (cell.serves or cell.draining or cell.retired) for cell in roster.cells.values()
    )
    base = base or _BASES[protocol]
    manifest: dict[str, Any] = {
        "VERSION": 1,
        "TTL": _SHORT_TTL_SECONDS if is_short else _TTL_SECONDS,
        "PATHWAY-PRIORITY": list(dict.fromkeys([*cells, base])),
        "PATHWAY-CLONES": [
            {
                "BASE-ID": base,
                "ID": cell,
                "URI-REPLACEMENT": {"HOST": roster.cells[cell].public_host},
            }
            for cell in cells
            if cell != base
        ],
    }
    if protocol == "dash":
        manifest["SERVICE-LOCATION-PRIORITY"] = manifest["PATHWAY-PRIORITY"]  # its name in DASH-IF's draft
    return JSONResponse(manifest, headers={**CORS, "Cache-Control": "no-store"})
