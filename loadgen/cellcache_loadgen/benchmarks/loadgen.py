"""One replay process, verifying every body, beside wrk, which verifies none."""

import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import KIB, MIB, format_size
from cellcache_loadgen.benchmarks.peers import nginx, wrk
from cellcache_loadgen.benchmarks.peers.process import HOST, free_ports, on_processor
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value
from cellcache_loadgen.replay import ReplaySettings, replay
from cellcache_loadgen.traces import generate

SIZES = {"16kib": 16 * KIB, "1mib": MIB}
_MOST_RATE = 300_000
"""Requests a second that the trace has rows for."""


def run(settings: RunSettings) -> Findings:
    seconds = 1 if settings.quick else 3
    ratios: dict[str, float] = {}
    rows: list[list[Value]] = []
    with tempfile.TemporaryDirectory(prefix="cellcache-") as scratch:
        for label, size in SIZES.items():
            settings.progress(f"Objects of {format_size(size)}")
            rounds = _rounds(Path(scratch) / label, size, seconds, len(settings.seed_range(3)))
            ratio = ratios[f"replay_vs_wrk_{label}"] = statistics.median(
                ours / theirs for ours, theirs in rounds
            )
            ours, theirs = (round(statistics.median(rates)) for rates in zip(*rounds, strict=True))
            rows.append([format_size(size), ours, theirs, ratio])
    return Findings(
        title="The load generator beside wrk",
        summary="At 16 KiB one replay process, verifying every body, reaches"
        f" {ratios['replay_vs_wrk_16kib']:.2f} of wrk's rate.",
        ratios=ratios,
        tables=[
            Table("Requests a second", ["Object", "replay", "wrk", Column("replay ÷ wrk", "ratio")], rows)
        ],
        notes=[
            f"Both keep {wrk.CONNECTIONS} connections to one nginx worker that serves a file. They take"
            f" turns of {seconds} s on one processor while nginx has another. Figures are medians.",
            "nginx may hold wrk back, so the ratio compares what each can measure of one server process.",
        ],
    )


def _rounds(folder: Path, size: int, seconds: int, count: int) -> list[tuple[float, float]]:
    """Replay's rate and wrk's, for each round."""
    trace = generate(requests=_MOST_RATE * seconds, objects=1, size=size)
    [path] = trace.keys()
    file = folder / path.lstrip("/")
    file.parent.mkdir(parents=True)
    file.write_bytes(synthetic.content(trace.objects[0], size))
    [port] = free_ports(1)
    http = f'open_file_cache max=10; server {{ listen {HOST}:{port}; root "{folder}"; }}'
    rounds = []
    with ExitStack() as stack:
        with on_processor("server"):
            server = stack.enter_context(nginx.running(folder / "nginx", http, port))
        load = ReplaySettings(
            target=server.url, objects="synthetic", train=0, concurrency=wrk.CONNECTIONS, duration=seconds
        )
        for _ in range(count):
            with on_processor("client"):
                result = replay(trace, load)
            if result.details["verified"]["exact"] != result.requests:
                raise CellcacheError(
                    f"replay could not verify nginx's answers: {result.details['errors_by_kind']}"
                )
            rounds.append((result.details["rate"], wrk.load([server.url], [path], seconds).rate))
    return rounds
