"""`cellcache places`: checks files of sites, types, ties and presence, and sends them to a controller."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from cellcache.errors import CellcacheError
from cellcache.messages import MAX_BATCH
from cellcache.planning import Site, Surroundings
from cellcache_cli.controller import ControllerApi
from cellcache_cli.flags import Flags
from cellcache_cli.options import Json
from cellcache_cli.output import counted, note, print_json, print_table
from cellcache_loadgen.places import SiteFile, UserFiles
from cellcache_loadgen.traces import ReadOptions


def command(
    *,
    site_file: SiteFile,
    user_files: UserFiles,
    send: Annotated[
        bool, typer.Option("--send", help="Give the controller the types, ties and presence.")
    ] = False,
    api: ControllerApi,
    reading: Annotated[ReadOptions, Flags(ReadOptions, only=("time_format", "encoding", "decimal"))],
    json: Json = False,
) -> None:
    """Check files of sites, types, ties and presence, and show each site's position in metres."""
    sites, surroundings = site_file.read(None, 0, reading), user_files.read(reading)
    if not surroundings and (send or not sites):
        files = "--types, --ties or --presence" if send else "--sites, --types, --ties or --presence"
        raise CellcacheError(f"there is nothing to {'send' if send else 'read'}; name a file with {files}")
    rows = _rows(surroundings)
    if send:
        for kind, listed in rows.items():
            for start in range(0, len(listed), MAX_BATCH):
                api.call("POST", f"/v1/{kind}", {kind: listed[start : start + MAX_BATCH]})
        note("Sent. The next plan uses them.")
    if json:
        print_json({"sites": [site.model_dump(exclude={"capacity"}) for site in sites], **rows})
    else:
        _show(sites, surroundings)


def _rows(surroundings: Surroundings) -> dict[str, list[dict[str, Any]]]:
    """As the controller's routes of the same names take them."""
    return {
        "types": [{"user": user, "type": name} for user, name in surroundings.types.items()],
        "ties": [tie._asdict() for tie in surroundings.ties],
        "presence": [report._asdict() for report in surroundings.presence],
    }


def _show(sites: Sequence[Site], surroundings: Surroundings) -> None:
    if sites:
        print_table(
            ["Cell", "East (m)", "North (m)", "Range (m)"],
            [
                [
                    site.id,
                    *(f"{metres:.1f}" for metres in site.position or ()),
                    f"{site.range:g}" if site.range else "any",
                ]
                for site in sites
            ],
        )
    if types := surroundings.types:
        print(f"{counted(len(types), 'user')} of {counted(len(set(types.values())), 'type')}")
    if ties := {(user, other) for user, other, weight in surroundings.ties if weight and user != other}:
        returned = sum((other, user) in ties for user, other in ties)
        print(f"{counted(len(ties), 'tie')}, {returned:,} of them mutual; only those can make a group")
    if presence := surroundings.presence:
        users, cells = {seen.user for seen in presence}, {seen.cell for seen in presence if seen.cell}
        reports = counted(len(presence), "report")
        print(f"{reports} of {counted(len(users), 'user')} in {counted(len(cells), 'cell')}")
