"""`cellcache simulate`: one strategy on a trace, without sockets."""

from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.sizes import format_size, parse_size
from cellcache_cli.options import Json, Strategy
from cellcache_cli.output import print_json, print_table
from cellcache_cli.trace_options import TraceFiles, load_trace
from cellcache_loadgen.places import SiteFile, UserFiles
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import ReadOptions

CellCapacity = Annotated[
    str,
    typer.Option(metavar="N|SIZE", help="Per cell: a size, or a number of objects, then all of one size."),
]
Train = Annotated[float, typer.Option(metavar="SHARE", help="Rows that plan and warm the caches, uncounted.")]
Top = Annotated[int | None, typer.Option(metavar="N", help="Keep the N objects most asked for in training.")]
ObjectSize = Annotated[
    str, typer.Option(metavar="SIZE", help="Where there are no sizes, or objects are counted.")
]
Replan = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Plan again this often, in trace time.")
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
    train: Train = 0.5,
    top: Top = None,
    object_size: ObjectSize = "256KiB",
    replan: Replan = None,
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
    each, size = Capacity.parse(capacity), parse_size(object_size)
    scenario = Scenario(
        capacity=each,
        cells=cells or 9,
        strategy=strategy,
        options=options,
        train=train,
        top=top,
        object_size=size,
        sites=site_file.read(cells, each.in_bytes(size)),
        surroundings=user_files.read(),
        replan_seconds=replan,
        fail_at=fail_at,
        fail_cell=fail_cell,
    )
    trace = load_trace(files, reading)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=1)
        result = simulate(trace, scenario, lambda done: bar.update(task, completed=done))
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
