"""For `bench simulation`: what `compare` costs on a large log, and what sampling costs in accuracy."""

import json
import resource
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cellcache.errors import CellcacheError
from cellcache.sizes import GIB, MIB
from cellcache_loadgen.benchmarks.peak_memory import in_new_process, peak_bytes
from cellcache_loadgen.comparison import Comparison, compare, sweep_for
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value, require_package
from cellcache_loadgen.launch import CELLCACHE
from cellcache_loadgen.simulation import Capacity, Scenario
from cellcache_loadgen.traces import generate, read_trace
from cellcache_loadgen.traces.writing import write_trace

ROWS = 10_000_000
TARGET_SECONDS = 300
TARGET_PEAK_BYTES = 2 * GIB
TARGET_ERROR = 0.02
"""Of the bytes served."""
_KUAIRAND_CAPACITIES = (Capacity(500 * 10**6), Capacity(2 * 10**9))
"""Three cells then hold about 2% and 10% of its content. The recommended disk, which holds all, runs too."""
_POLL_SECONDS = 0.5


def measure_cost(findings: Findings, settings: RunSettings) -> None:
    """Run the command with no options, as an operator would."""
    require_package("psutil", "cellcache[bench]")
    settings.progress(f"compare on {ROWS:,} rows")
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write_log, Path(folder, "log.csv"))
        seconds, peak, document = in_new_process(_run_compare, Path(folder, "log.csv"))
    findings.figures |= {
        "compare_processor_seconds": seconds,
        "compare_peak_bytes": peak,
        "compare_sample": document["answer"]["sample"],
    }
    findings.ratios["compare_time_vs_target"] = TARGET_SECONDS / seconds
    findings.ratios["compare_memory_vs_target"] = TARGET_PEAK_BYTES / peak
    findings.notes.append(
        f"`compare` reads {ROWS:,} generated requests by 100,000 viewers for 500,000 3 MiB segments. "
        "Its processor time and its resident memory are summed over all its processes."
    )


def measure_sampling_error(findings: Findings, settings: RunSettings) -> None:
    """Set the default sample of a real trace, and a much smaller one, against the whole."""
    if (path := settings.trace("kuairand.csv.gz")) is None:
        return
    trace = read_trace(path)
    sweep = sweep_for(trace, Scenario(capacity=Capacity(1)), ["adaptive"], _KUAIRAND_CAPACITIES, [3])
    settings.progress("compare on KuaiRand, whole")
    whole = compare(trace, sweep, share=1)
    rows: list[list[Value]] = []
    for name, share in (("default", None), ("tenth", 0.1)):
        settings.progress(f"compare on KuaiRand, {name} sample")
        sampled = compare(trace, sweep, share=share)
        errors = _errors(whole, sampled)
        worst = findings.figures[f"kuairand_{name}_sample_worst_error"] = max(actual for actual, _ in errors)
        findings.ratios[f"kuairand_{name}_sample_vs_target"] = TARGET_ERROR / max(worst, 1e-9)
        covered = sum(actual <= stated for actual, stated in errors)
        subject = whole.point(sweep.subject)
        peak = sampled.estimates[subject].peak / whole.estimates[subject].peak
        rows.append([sampled.sample, worst, max(stated for _, stated in errors), covered, len(errors), peak])
    shares = [Column(name, "share") for name in ("sample", "largest error", "largest stated error")]
    findings.tables.append(
        Table(
            "Sampling KuaiRand (Gao et al., CIKM 2022)",
            [*shares, "within the stated error", "simulations", Column("busiest hour ÷ true", "ratio")],
            rows,
            "Errors are of the backhaul, as a share of the bytes served, over every simulation of the sweep. "
            "The busiest hour is cellcache's, in three cells of 500 MB.",
        )
    )


def _errors(whole: Comparison, sampled: Comparison) -> list[tuple[float, float]]:
    """For each simulation, the actual error and the stated one."""
    served = whole.sweep.traffic.served_bytes
    return [
        (abs(estimate.backhaul - whole.estimates[point].backhaul) / served, estimate.error_bytes / served)
        for point, estimate in sampled.estimates.items()
        if point in whole.estimates
    ]


def _write_log(path: Path) -> None:
    trace = generate(requests=ROWS, users=100_000, objects=500_000, size=3 * MIB, size_spread=0.5)
    names = [f"/title-{number // 100}/720p/seg-{number % 100}.ts" for number in range(len(trace.objects))]
    write_trace(replace(trace, objects=names), path)


def _run_compare(log: Path) -> tuple[float, int, dict[str, Any]]:
    """Processor seconds, peak memory and the output. Run it in a process that has no other children."""
    import psutil

    output, peak = log.with_suffix(".json"), 0
    with output.open("w") as sink:
        command = [*CELLCACHE, "compare", str(log), "--json"]
        process = psutil.Popen(command, cwd=log.parent, stdout=sink, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.TimeoutExpired, psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                process.wait(_POLL_SECONDS)
    if not output.stat().st_size:
        raise CellcacheError(f"`cellcache compare` ended with status {process.returncode} and no report")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    # Polling can miss a short peak of one process, which the kernel does not.
    peak = max(peak, peak_bytes(resource.RUSAGE_CHILDREN))
    return usage.ru_utime + usage.ru_stime, peak, json.loads(output.read_text())
