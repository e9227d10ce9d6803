"""`cellcache generate`: a seeded synthetic trace."""

from pathlib import Path
from typing import Annotated

import typer

from cellcache.errors import CellcacheError
from cellcache_cli.options import Json
from cellcache_cli.output import note, print_json
from cellcache_loadgen.traces import Workload, generate
from cellcache_loadgen.traces.writing import write_ties, write_trace

_FORMS = "CSV, or by its name .tsv, .jsonl or .parquet, and .gz or .zst"


def command(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help=f"Where to write: {_FORMS}. [default: standard output]"),
    ] = None,
    *,
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", metavar="FILE", help="The same as FILE.")
    ] = None,
    workload: Workload,
    ties_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write the ties of --ties.")
    ] = None,
    json: Json = False,
) -> None:
    """Make a seeded trace with skew, taste clusters, drift, flash crowds, mobility, ties and playbacks."""
    path = file or output
    path = None if path == Path("-") else path
    if json and path is None:
        raise CellcacheError(
            "--json and the trace cannot both go to standard output; name a file for the trace"
        )
    if ties_file and not workload.ties:
        raise CellcacheError("--ties-file needs ties to write; pass --ties 3")
    trace = generate(**workload.model_dump())
    write_trace(trace, path)
    if ties_file:
        write_ties(trace, ties_file)
    if json:
        print_json(trace.summary())
    elif path:
        note(f"Wrote {len(trace):,} requests to {path}")
