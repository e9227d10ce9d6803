"""`cellcache preload`: fetch objects into the cells before they are asked for."""

import sys
import time
from typing import Annotated, Any
from urllib.parse import urlencode

import typer
from rich.progress import MofNCompleteColumn, TimeElapsedColumn

from cellcache.errors import CellcacheError
from cellcache.sizes import format_size
from cellcache_cli.controller import ControllerApi, as_location
from cellcache_cli.options import Json
from cellcache_cli.output import note, print_json, printable
from cellcache_cli.progress import progress_bar

_POLL_SECONDS = 0.2
_NOTE_SECONDS = 5


def command(
    api: ControllerApi,
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH...",
            help="Paths or URLs. An HLS or DASH playlist stands for all it lists; - reads them from stdin.",
        ),
    ],
    cell: Annotated[
        list[str] | None, typer.Option("--cell", metavar="ID", help="Only into this cell's group.")
    ] = None,
    pin: Annotated[
        bool, typer.Option("--pin", help="Keep each title whole and protected until it is unpinned.")
    ] = False,
    unpin: Annotated[bool, typer.Option("--unpin", help="Let pinned titles be evicted again.")] = False,
    wait: Annotated[bool, typer.Option("--wait/--no-wait", help="Follow it to its end.")] = True,
    json: Json = False,
) -> int:
    """Fetch objects before they are asked for. Ctrl-C cancels."""
    lines = [line for path in paths for line in (sys.stdin if path == "-" else [path])]
    locations = [as_location(line) for raw in lines if (line := raw.strip("\ufeff \t\r\n"))]
    if not locations:
        raise CellcacheError("there is nothing to preload; give a path such as /films/a.mp4")
    if unpin:
        if pin:
            raise CellcacheError("--pin cannot go with --unpin; pass one")
        return _unpin(api, locations, json)
    order: dict[str, object] = {"paths": locations, "cells": cell or []}
    job = api.call("POST", "/v1/preload", (order | {"pin": True}) if pin else order)
    if wait:
        try:
            job = _follow(api, job)
        except KeyboardInterrupt:
            api.call("DELETE", f"/v1/preload/{job['id']}")
            raise
    for failure in job["failures"]:
        note(f"{failure['path']}: {failure['reason']}")
    if json:
        print_json(job)
    elif job["state"] == "running":
        print(f"Preloading. Its progress is at /v1/preload/{job['id']}.")
    else:
        print(f"{'Interrupted after' if job['state'] == 'interrupted' else 'Preloaded'} {_summary(job)}.")
        for path in job.get("pinned", []):
            print(printable(f"Pinned {path}."))
        if pin and len(job["pinned"]) < len(locations):
            print("A title that could not be stored whole was not pinned.")
    return 0 if job["state"] in ("running", "done") else 1


def _unpin(api: ControllerApi, locations: list[str], json: bool) -> int:
    for location in locations:
        api.call("DELETE", f"/v1/pins?{urlencode({'path': location})}")
        if not json:
            print(printable(f"Unpinned {location}."))
    if json:
        print_json({"unpinned": locations})
    return 0


def _follow(api: ControllerApi, job: dict[str, Any]) -> dict[str, Any]:
    noted = time.monotonic()
    with progress_bar("Preloading", MofNCompleteColumn(), TimeElapsedColumn()) as show:
        while job["state"] == "running":
            time.sleep(_POLL_SECONDS)
            job = api.call("GET", f"/v1/preload/{job['id']}")
            show(job["done"] + job["failed"], job["total"] or None)
            if not sys.stderr.isatty() and time.monotonic() - noted > _NOTE_SECONDS:
                note(f"Preloading: {_summary(job)}")
                noted = time.monotonic()
    return job


def _summary(job: dict[str, Any]) -> str:
    failed = f"; {job['failed']:,} failed" if job["failed"] else ""
    sizes = f"{format_size(job['bytes'])}, {format_size(job['origin_bytes'])} of it from the origin"
    return f"{job['done']:,} of {job['total']:,}: {sizes}{failed}"
