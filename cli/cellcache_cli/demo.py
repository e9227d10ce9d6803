"""`cellcache demo`: start everything, replay a trace, say what was saved, and stop."""

import signal
from typing import Annotated

import numpy as np
import typer

from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.planning.strategies import find_strategy
from cellcache.sizes import MIB, format_size, parse_size
from cellcache_cli import demo_viewers
from cellcache_cli.flags import Flags
from cellcache_cli.options import Cells, Json, Strategy, check_capacity
from cellcache_cli.output import INTERRUPTED, note, print_json
from cellcache_cli.savings import print_savings, saving
from cellcache_cli.scenario_options import ScenarioOptions
from cellcache_loadgen.launch import launch
from cellcache_loadgen.replay import ReplaySettings, replay
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, simulate
from cellcache_loadgen.traces import ReadOptions, Trace, generate

_REQUESTS = 2400
_CATALOGUE_HELD = 0.25
"""The share of a trace's content that all cells together hold, unless told otherwise."""
_CAPACITY_BOUNDS = (4 * MIB, 256 * MIB)
_LONG_REPLAY = 4096 * MIB
_MANIFEST_BYTES = 600
"""About what a live cell stores beside each piece, which the simulated cells are charged too."""


def command(
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[TRACE]...", help="Without one, a seeded synthetic trace.")
    ] = None,
    *,
    cells: Cells = 6,
    capacity: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="Of each cell. By default the cells hold a quarter of the content."
        ),
    ] = None,
    viewers: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=1000,
            metavar="N",
            help="How many then watch video through a slow link. [default: 60; 0 with a trace or --limit]",
        ),
    ] = None,
    strategy: Strategy = DEFAULT_STRATEGY,
    given: Annotated[ScenarioOptions, Flags(ScenarioOptions, without=("replan",))],
    reading: ReadOptions,
    options: Options,
    json: Json = False,
) -> int:
    """Start everything, replay a trace over HTTP, play video through a slow link, and show the results."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    find_strategy(strategy)
    trace = _trace(files, reading, options.seed)
    sizes = trace.object_sizes(given.object_size)
    room = (
        parse_size(capacity)
        if capacity
        else _fitting_capacity(int(sizes[np.unique(trace.object)].sum()), cells)
    )
    check_capacity(room)

    def simulated(strategy: str, options: Options) -> Result:
        scenario = given.scenario(
            cells=cells,
            capacity=Capacity(room),
            strategy=strategy,
            options=options,
            disk_overhead=_MANIFEST_BYTES,
        )
        return simulate(trace, scenario)

    # These come first because they take a moment, and refuse bad input before any process starts.
    separate = simulated("random", Options(seed=options.seed, cooperate=False, policy="lru"))
    hashed = simulated("hash", Options(seed=options.seed))
    if (volume := int(sizes[trace.object].sum())) > _LONG_REPLAY:
        note(f"The trace asks for {format_size(volume)}; --limit N replays only its first N requests.")

    note(f"Starting an origin, a controller and {cells} cells of {format_size(room)}")
    with launch(
        cells=cells, capacity=room, strategy=strategy, **options.model_dump(exclude_unset=True)
    ) as ready:
        note(f"While this runs, the dashboard is at {ready['controller']['url']}/")
        settings = ReplaySettings(
            controller=ready["controller"]["url"],
            token=ready["token"],
            origin=ready["origin"]["url"],
            objects="synthetic",
            **given.model_dump(exclude={"replan"}),
        )
        live = replay(trace, settings, show_progress=True)

    if live.details["interrupted"]:
        return INTERRUPTED
    if not json:
        print_savings(strategy, f"{cells} cells of {format_size(room)}", live, separate, hashed)
    if viewers is None:
        viewers = 0 if files or reading.limit else demo_viewers.CASE.viewers
    watched = demo_viewers.watch_all(viewers) if viewers else {}
    if json:
        baselines = {"separate": separate.to_json(), "hash": hashed.to_json()}
        print_json(
            live.to_json()
            | {
                "cells": cells,
                "capacity": room,
                "backhaul_saved": saving(live, separate),
                "simulated": baselines,
                "viewers": {name: trial.summary._asdict() for name, trial in watched.items()},
            }
        )
    elif watched:
        demo_viewers.print_all(watched)
    for line in [*live.details["warnings"], *live.details["failed"]]:
        note(line)
    return 1 if live.details["failed"] else 0


def _trace(files: list[str] | None, reading: ReadOptions, seed: int) -> Trace:
    if files:
        from cellcache_cli.trace_options import load_trace  # Deferred: only reading needs polars.

        return load_trace(files, reading)
    return generate(requests=reading.limit or _REQUESTS, seed=seed)


def _fitting_capacity(content: int, cells: int) -> int:
    least, most = _CAPACITY_BOUNDS
    return min(max(round(content * _CATALOGUE_HELD / cells / MIB) * MIB, least), most)
