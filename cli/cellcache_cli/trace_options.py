"""What the commands that read a trace share."""

from typing import Annotated

import typer

from cellcache_cli.output import counted, note
from cellcache_loadgen.traces import ReadOptions, Trace, read_trace

TraceFiles = Annotated[
    list[str], typer.Argument(metavar="TRACE...", help="Traces or access logs; - is standard input.")
]


def load_trace(files: list[str], options: ReadOptions) -> Trace:
    """Read a trace, and say on standard error what was left out or assumed."""
    trace = read_trace(files, options)
    for line in remarks(trace):
        note(line)
    return trace


def remarks(trace: Trace) -> list[str]:
    """A line for each reason to skip rows, and for each assumption."""
    skips = [
        f"Skipped {counted(skipped.rows, 'row')}, from {skipped.first}: {reason}"
        for reason, skipped in trace.skipped.items()
    ]
    return skips + [f"{'Warning' if text in trace.warnings else 'Note'}: {text}" for text in trace.notes]
