"""`cellcache purge`: make every cell forget."""

from typing import Annotated

import typer

from cellcache.errors import CellcacheError
from cellcache_cli.controller import ControllerApi, as_location
from cellcache_cli.options import Json
from cellcache_cli.output import counted, print_json, printable


def command(
    api: ControllerApi,
    path: Annotated[
        str | None, typer.Argument(metavar="[PATH]", help="A path or its URL, with all its queries.")
    ] = None,
    prefix: Annotated[bool, typer.Option("--prefix", help="Everything that begins with PATH.")] = False,
    everything: Annotated[bool, typer.Option("--everything", "--all", help="Empty every cell.")] = False,
    json: Json = False,
) -> None:
    """Make every cell forget a path, a prefix or everything."""
    if everything == (path is not None):
        raise CellcacheError("give either a PATH, such as /films/a.mp4, or --everything")
    order = {"everything": True} if path is None else {"path": as_location(path), "prefix": prefix}
    purge = api.call("POST", "/v1/purge", order)
    if json:
        return print_json(purge)
    what = (
        "everything" if everything else f"all that begins with {purge['path']}" if prefix else purge["path"]
    )
    print(printable(f"Purged {what} from {counted(len(purge['applied']), 'cell')}."))
    if purge["pending"]:
        print(printable(f"Not answering, and purged as soon as they do: {', '.join(purge['pending'])}."))
