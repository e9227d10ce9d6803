"""`cellcache replay`: a trace as real HTTP load."""

import signal
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from cellcache_cli.flags import Flags
from cellcache_cli.options import DEFAULT_CONTROLLER, DEFAULT_STATE_DIR, Json
from cellcache_cli.output import INTERRUPTED, note, print_json
from cellcache_cli.reporting import check_outputs, write
from cellcache_cli.trace_options import TraceFiles, load_trace
from cellcache_loadgen import report
from cellcache_loadgen.replay import ReplayError, ReplaySettings, findings_of, replay
from cellcache_loadgen.replay.addresses import read_ready_file
from cellcache_loadgen.traces import ReadOptions

THRESHOLD_MISSED = 3

Faults = Annotated[
    list[str] | None,
    typer.Option(
        "--fault", metavar="KIND:SERVICE@TIME", help=ReplaySettings.model_fields["faults"].description
    ),
]
Page = Annotated[
    Path | None,
    typer.Option("--html", "--report", metavar="FILE", help="Write a page of misses and latency over time."),
]


def command(
    files: TraceFiles,
    *,
    settings: Annotated[ReplaySettings, Flags(ReplaySettings, without=("faults",))],
    fault: Faults = None,
    reading: ReadOptions,
    html: Page = None,
    json: Json = False,
) -> int:
    """Send a trace as real HTTP load, and verify every body.

    The exit status is 3 if a request failed or a threshold was missed, and 130 after Ctrl-C.
    """
    check_outputs(html, inputs=files)
    settings = _with_local_pool(settings.model_copy(update={"faults": fault or []}))
    trace = load_trace(files, reading)
    # Being stopped by a supervisor, too, must resume what a fault has paused.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    result = replay(trace, settings, show_progress=True)
    findings = findings_of(result)
    if json:
        print_json(result.to_json())
    else:
        report.print_findings(replace(findings, notes=[]))
    write(html, lambda: report.to_html(findings))
    for warning in result.details["warnings"]:
        note(f"Warning: {warning}")
    for reason in result.details["failed"]:
        note(f"Failed: {reason}")
    if result.details["interrupted"]:
        return INTERRUPTED
    return THRESHOLD_MISSED if result.details["failed"] else 0


def _with_local_pool(settings: ReplaySettings) -> ReplaySettings:
    """Use the ready file of an `up` that runs in this folder, unless the load is meant for another."""
    if settings.ready_file or settings.target:
        return settings
    path = DEFAULT_STATE_DIR / "ready.json"
    try:
        url = read_ready_file(path)["controller"]["url"]
    except ReplayError:
        return settings.model_copy(update={"controller": settings.controller or DEFAULT_CONTROLLER})
    asked = (settings.controller or url).rstrip("/").replace("//localhost", "//127.0.0.1")
    return settings.model_copy(update={"ready_file": path}) if asked == url else settings
