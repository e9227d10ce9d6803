"""`cellcache trace`: what a trace holds."""

from cellcache.sizes import format_size
from cellcache_cli.options import Json
from cellcache_cli.output import print_json, print_table, printable
from cellcache_cli.trace_options import TraceFiles, remarks
from cellcache_loadgen.traces import ReadOptions, read_trace


def command(files: TraceFiles, *, reading: ReadOptions, json: Json = False) -> None:
    """Say what a trace holds: requests, users, objects, first and last time, and rows skipped and why."""
    trace = read_trace(files, reading)
    summary = trace.summary()
    if json:
        print_json(summary)
        return
    rows = [("format", ", ".join(trace.formats))]
    rows += [
        (name.replace("_", " "), f"{summary[name]:,}")
        for name in ("requests", "users", "objects", "objects_asked_once")
    ]
    if trace.sizes is not None:
        rows += [
            (name.replace("_", " "), format_size(summary[name]))
            for name in ("requested_bytes", "object_bytes")
        ]
    if trace.timed:
        rows += [("first time", summary["first"]), ("last time", summary["last"])]
    print_table(["", ""], [*rows, ("rows skipped", f"{summary['skipped']:,}")], text_columns=2)
    for line in remarks(trace):
        print(printable(line))
