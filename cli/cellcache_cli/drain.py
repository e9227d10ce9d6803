"""`cellcache drain`: empty a cell into its peers, so that it can be stopped."""

import time
from typing import Annotated, Any
from urllib.parse import quote

import typer

from cellcache.errors import CellcacheError
from cellcache.sizes import format_size
from cellcache_cli.controller import ControllerApi
from cellcache_cli.options import Json
from cellcache_cli.output import counted, note, print_json, printable

_POLL_SECONDS = 0.25
_NOTE_SECONDS = 2
_SILENCE_SECONDS = 30
_AWAY = ("silent", "unreachable", "stopping")


def command(
    api: ControllerApi,
    cell: Annotated[str, typer.Argument(metavar="CELL", help="The cell's id, as `status` shows it.")],
    cancel: Annotated[bool, typer.Option("--cancel", help="Put the cell back into service.")] = False,
    wait: Annotated[bool, typer.Option("--wait/--no-wait", help="Return once it holds nothing.")] = True,
    json: Json = False,
) -> None:
    """Send no more users to a cell, and move its content to its peers."""
    route = f"/v1/cells/{quote(cell, safe='')}"
    view = api.call("DELETE" if cancel else "POST", f"{route}/drain")
    if wait and not cancel and view["state"] not in _AWAY:
        view = _follow(api, route, view)
    if json:
        return print_json(view)
    outcomes = {
        "live": "is in service",
        "draining": "is draining; `cellcache status` shows how far it is",
        "drained": f"is drained and can be stopped; `cellcache drain {cell} --cancel` puts it back",
        **dict.fromkeys(_AWAY, f"does not answer; when it does, it will {'serve' if cancel else 'drain'}"),
    }
    print(printable(f"{cell} {outcomes[view['state']]}."))


def _follow(api: ControllerApi, route: str, view: dict[str, Any]) -> dict[str, Any]:
    noted, heard = 0.0, time.monotonic()
    while view["state"] in ("draining", *_AWAY):
        now = time.monotonic()
        heard = heard if view["state"] in _AWAY else now
        if now - heard > _SILENCE_SECONDS:
            raise CellcacheError(f"{view['id']} fell silent while draining; it goes on when the cell is back")
        if now - noted > _NOTE_SECONDS:
            note(f"{view['id']} still holds {counted(view['pieces'], 'piece')}, {format_size(view['used'])}")
            noted = now
        time.sleep(_POLL_SECONDS)
        view = api.call("GET", route)
    return view
