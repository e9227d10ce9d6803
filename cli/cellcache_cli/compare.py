"""`cellcache compare`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import MofNCompleteColumn

from cellcache.planning import Options
from cellcache.sizes import SizeError, format_size, parse_rate
from cellcache_cli.flags import OptionError
from cellcache_cli.options import Json
from cellcache_cli.output import note, print_json
from cellcache_cli.progress import progress_bar
from cellcache_cli.reporting import Csv, Html, check_outputs, write
from cellcache_cli.scenario_options import ScenarioOptions
from cellcache_cli.trace_options import TraceFiles, remarks
from cellcache_loadgen import report
from cellcache_loadgen.comparison import compare, opening, presentation, sweep_for
from cellcache_loadgen.places import SiteFile, UserFiles
from cellcache_loadgen.simulation import Capacity
from cellcache_loadgen.traces import ReadOptions, Trace, read_trace

Strategies = Annotated[
    list[str] | None,
    typer.Option(
        "--strategy",
        "--strategies",
        metavar="A,B",
        help="What to set beside separate caches and a hashed nginx pool. "
        "[default: adaptive, and on a small log preference]",
    ),
]
Capacities = Annotated[
    list[str] | None,
    typer.Option(
        "--capacity",
        "--capacities",
        metavar="A,B",
        help="Per cell: sizes, or numbers of objects. [default: seven, up to room for everything]",
    ),
]
CellCounts = Annotated[
    list[str] | None,
    typer.Option(
        "--cells",
        metavar="A,B",
        help="Numbers of cells. [default: all of --sites, those in the trace, or as recommended]",
    ),
]
Backhaul = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="Your link to the origin, as in 100Mbit: shows when it would be full."),
]
Sample = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE",
        help="The share of objects to simulate; 1 is all. [default: what takes a few minutes]",
    ),
]
Jobs = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local processes. [default: one a core, up to 4]")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def command(
    paths: TraceFiles,
    *,
    strategy: Strategies = None,
    capacity: Capacities = None,
    cells: CellCounts = None,
    backhaul: Backhaul = None,
    sample: Sample = None,
    given: ScenarioOptions,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    html: Html = Path("cellcache-report.html"),
    csv: Csv = None,
    json: Json = False,
    site_file: SiteFile,
    user_files: UserFiles,
    reading: ReadOptions,
    options: Options,
) -> None:
    """Say what cellcache would save on an access log, beside nginx, and what hardware to buy.

    The answer is for the recommended hardware, or for the first of --cells and the middle of --capacity.
    """
    check_outputs(html, csv, inputs=paths)
    link = _link_rate(backhaul)
    if sample is not None and not 0 < sample <= 1:
        raise OptionError(f"--sample is {sample:g}; give a share above 0 and up to 1, such as 0.1")
    capacities = [Capacity.parse(text) for text in _items(capacity)]
    cell_counts = [_cell_count(text) for text in _items(cells)]
    # The sweep gives each simulation its capacity.
    base = given.scenario(
        capacity=Capacity(1),
        options=options,
        sites=site_file.read(max(cell_counts, default=None), capacity=1),
        surroundings=user_files.read(),
    )
    trace = read_trace(paths, reading)
    summary = trace.summary() if json else None
    if trace.sizes is None and "object_size" in given.model_fields_set:
        trace = _with_given_size(trace, given.object_size)
    sweep = sweep_for(trace, base, _items(strategy), capacities, cell_counts, link)

    with progress_bar("Simulating", MofNCompleteColumn()) as show:
        comparison = compare(trace, sweep, share=sample, jobs=jobs, scheduler=scheduler, progress=show)

    findings = presentation.findings(comparison, trace, _name(paths))
    if json:
        for line in remarks(trace):  # The tables and the page have them beside the answer.
            note(line)
        results = {"results": comparison.rows(), "losses": comparison.rows(loss=True)}
        answer = {"answer": opening.answer_json(comparison), "trace": summary}
        print_json(report.to_json(findings) | answer | results)
    else:
        report.print_findings(findings)
    write(html, lambda: report.to_html(findings))
    write(csv, lambda: report.to_csv(presentation.all_results(comparison)))


def _items(values: list[str] | None) -> list[str]:
    """An option may be repeated, or hold a list."""
    return [item.strip() for value in values or () for item in value.split(",") if item.strip()]


def _link_rate(text: str | None) -> int | None:
    try:
        return None if text is None else parse_rate(text)
    except SizeError as error:
        raise OptionError(f"--backhaul: {error}") from None


def _with_given_size(trace: Trace, size: int) -> Trace:
    warning = f"the log has no sizes, so all gigabytes and rates rest on --object-size, {format_size(size)}"
    return replace(trace.with_size(size), warnings=[*trace.warnings, warning])


def _cell_count(text: str) -> int:
    if not text.isdecimal():
        raise OptionError(f"--cells has {text!r}; give whole numbers, such as 3,9,27")
    return int(text)


def _name(paths: list[str]) -> str:
    first = "standard input" if paths[0] == "-" else Path(paths[0]).name
    return first if len(paths) == 1 else f"{first} and {len(paths) - 1} more"
