"""`cellcache simulate`: one strategy on a trace, without sockets."""

from typing import Annotated

import typer
from rich.progress import TaskProgressColumn, TimeRemainingColumn

from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.sizes import format_size
from cellcache_cli.options import Json, Strategy
from cellcache_cli.output import print_json, print_table
from cellcache_cli.progress import progress_bar
from cellcache_cli.scenario_options import ScenarioOptions
from cellcache_cli.trace_options import TraceFiles, load_trace
from cellcache_loadgen.places import SiteFile, UserFiles
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import ReadOptions

CellCapacity = Annotated[
    str,
    typer.Option(metavar="N|SIZE", help="Per cell: a size, or a number of objects, then all of one size."),
]
FailAt = Annotated[
    float | None, typer.Option(metavar="SHARE", help="Lose a cell after this share of the counted rows.")
]
FailCell = Annotated[str | None, typer.Option(metavar="ID", help="The cell to lose. [default: the first]")]


def command(
    files: TraceFiles,
    *,
    cells: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many cells. [default: 9, or all of --sites]")
    ] = None,
    capacity: CellCapacity = "50",
    strategy: Strategy = DEFAULT_STRATEGY,
    given: ScenarioOptions,
    fail_at: FailAt = None,
    fail_cell: FailCell = None,
    json: Json = False,
    site_file: SiteFile,
    user_files: UserFiles,
    options: Options,
    reading: ReadOptions,
) -> None:
    """Run a trace through the planner and the cells' own decisions, without sockets.

    The policy is decayed, lru, lfu, sieve, s3fifo or, here alone, belady.
    """
    each = Capacity.parse(capacity)
    scenario = given.scenario(
        capacity=each,
        cells=cells or Scenario.cells,
        strategy=strategy,
        options=options,
        sites=site_file.read(cells, each.in_bytes(given.object_size)),
        surroundings=user_files.read(),
        fail_at=fail_at,
        fail_cell=fail_cell,
    )
    trace = load_trace(files, reading)
    with progress_bar("Simulating", TaskProgressColumn(), TimeRemainingColumn()) as show:
        result = simulate(trace, scenario, lambda share: show(share, 1))
    if json:
        print_json(result.to_json())
    else:
        print_table(["", ""], _rows(result, scenario), text_columns=2)


def _rows(result: Result, scenario: Scenario) -> list[tuple[str, str]]:
    def size(count: int | None) -> str:
        return f"{format_size(count or 0)} ({(count or 0) / max(1, result.served_bytes):.1%} of served)"

    details = result.details
    rows = [
        ("Strategy", f"{details['strategy']}, evicting by {details['policy']}"),
        ("Cells", f"{details['cells']} of {scenario.capacity} each"),
        ("Requests counted", f"{result.requests:,}"),
        ("Needed the origin (GDR)", f"{result.gdr:.1%}"),
        ("Served by cells (LDR)", f"{result.ldr:.1%}"),
        ("Served", format_size(result.served_bytes)),
        ("Backhaul", size(result.origin_bytes)),
        ("Peer traffic", size(result.peer_bytes)),
        ("Busiest cell ÷ mean", f"{result.load_imbalance:.2f}"),
    ]
    if details["preload_bytes"]:
        rows.append(("Preloads, part of backhaul", size(details["preload_bytes"])))
    if details["warm_up_preload_bytes"]:
        rows.append(("Preloads before counting", format_size(details["warm_up_preload_bytes"])))
    if lost := details.get("lost"):
        rows.append(("Lost", f"{lost['cell']}, after {lost['after_requests']:,} requests"))
    if result.errors:
        rows.append(("Out of every cell's range", f"{result.errors:,}"))
    return rows
