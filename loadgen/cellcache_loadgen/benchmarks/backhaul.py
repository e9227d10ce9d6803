"""`adaptive` against pooled and hashed caches, in a crowd, and with one part changed at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from cellcache.planning import Options
from cellcache.sizes import MIB
from cellcache_loadgen.benchmarks import backhaul_bytes
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import Trace, generate, read_trace

CELLS = 9
TRACES = {
    "movietweetings": ("movietweetings.csv", 50),
    "movielens": ("movielens.csv", 200),
    "nasa": ("nasa-1995-07-01.csv", 20),
    "umass": ("umass-youtube-2007-06-06.dat", 50),
}
"""Each real trace's file, and the objects that a cell holds."""
ABLATIONS: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "random steering": {"steering": "random"},
    "no coding": {"survive": 0},
    "no copies": {"copies": False},
    "LRU eviction": {"policy": "lru"},
}
_QUICK_ROWS = 2_000


def run(settings: RunSettings) -> Findings:
    rows = _QUICK_ROWS if settings.quick else None
    cases = {
        name: (read_trace(path).take(slice(rows)), Scenario(capacity=Capacity(objects, objects=True)))
        for name, (file, objects) in TRACES.items()
        if (path := settings.trace(file))
    }
    drifting = generate(requests=rows or 30_000, objects=5_000, drift=2)
    cases["generated"] = drifting, Scenario(capacity=Capacity(10 if settings.quick else 50, objects=True))

    findings = Findings("Backhaul, hot spots and what each part adds")
    backhaul_bytes.measure(findings, settings)
    _misses(findings, cases, settings)
    if "nasa" in cases:
        _bytes(findings, cases["nasa"][0])
    settings.progress("a flash crowd")
    _crowd(findings, rows or 20_000)
    name = next(iter(cases))
    settings.progress(f"ablation on {name}")
    _ablation(findings, name, *cases[name])
    settings.progress("other numbers of cells")
    _pool_sizes(findings, drifting)

    shares = [1 / findings.ratios[f"{name}_gdr_vs_pooled_lru"] for name in cases]
    video = [1 / ratio for name, ratio in findings.ratios.items() if name.endswith("_vs_best_single")]
    findings.summary = (
        f"On video, adaptive fetches {min(video):.2f} to {max(video):.2f} of the bytes of one LRU or S3-FIFO "
        "cache with all the space, whichever is better. "
        f"With {CELLS} cells, adaptive's GDR is {min(shares):.2f} to {max(shares):.2f} of one pooled LRU's. "
        f"When one video takes half of all requests, its busiest cell sends "
        f"{findings.figures['crowd_imbalance']:.2f} times the mean, "
        f"and hash's {findings.figures['crowd_imbalance_hash']:.2f}."
    )
    findings.notes += [
        "Simulated. The first half of the rows trains and warms. Redundancy and copies count as space.",
        "Pooled LRU and Belady are one cache with all the cells' space.",
        "Traces: KuaiRand (Gao et al.), a generated one from Tragen (Sabnis and Sitaraman), "
        "MovieTweetings (Dooms, De Pessemier and Martens), MovieLens (Harper and Konstan), the NASA "
        "log (Internet Traffic Archive) and UMass YouTube (Zink, Suh, Gu and Kurose).",
    ]
    return findings


def _misses(findings: Findings, cases: dict[str, tuple[Trace, Scenario]], settings: RunSettings) -> None:
    rows: list[list[Value]] = []
    for name, (trace, scenario) in cases.items():
        settings.progress(name)
        gdr = {label: simulate(trace, rival).gdr or 0.0 for label, rival in _rivals(scenario).items()}
        rows.append(
            [name, scenario.capacity.amount, *gdr.values(), _over(gdr["adaptive"], gdr["pooled LRU"])]
        )
        findings.ratios[f"{name}_gdr_vs_pooled_lru"] = _over(gdr["pooled LRU"], gdr["adaptive"])
        findings.ratios[f"{name}_gdr_vs_hashed_s3fifo"] = _over(gdr["hashed s3fifo"], gdr["adaptive"])
    columns = [Column(label, "share") for label in gdr]
    findings.tables.append(
        Table("GDR", ["trace", "objects a cell", *columns, Column("adaptive ÷ pooled LRU", "ratio")], rows)
    )


def _bytes(findings: Findings, trace: Trace) -> None:
    rows: list[list[Value]] = []
    for mebibytes in (1, 2, 4):
        rivals = _rivals(Scenario(capacity=Capacity(mebibytes * MIB)))
        results = {label: simulate(trace, rival) for label, rival in rivals.items()}
        shares = {label: _over(result.origin_bytes, result.served_bytes) for label, result in results.items()}
        gdr = _over(results["adaptive"].gdr, results["pooled LRU"].gdr)
        rows.append([mebibytes * MIB, *shares.values(), _over(shares["adaptive"], shares["pooled LRU"]), gdr])
        findings.ratios[f"nasa_bytes_{mebibytes}mib_vs_pooled_lru"] = _over(
            shares["pooled LRU"], shares["adaptive"]
        )
    columns = [Column("a cell", "bytes"), *(Column(label, "share") for label in shares)]
    ratios = [Column("bytes ÷ pooled LRU", "ratio"), Column("GDR ÷ pooled LRU", "ratio")]
    findings.tables.append(
        Table("NASA at its real sizes: origin bytes ÷ bytes served", columns + ratios, rows)
    )


def _crowd(findings: Findings, requests: int) -> None:
    trace = generate(requests=requests, crowds=1, crowd_share=0.5, crowd_length=1)
    results = {
        strategy: simulate(trace, Scenario(capacity=Capacity(50, objects=True), strategy=strategy))
        for strategy in ("adaptive", "hash")
    }
    ours, hashed = (result.load_imbalance for result in results.values())
    findings.figures |= {"crowd_imbalance": ours, "crowd_imbalance_hash": hashed}
    findings.ratios["crowd_imbalance_vs_hash"] = hashed / ours
    findings.tables.append(_costs("One video takes half of all requests", results))


def _ablation(findings: Findings, name: str, trace: Trace, scenario: Scenario) -> None:
    results = {
        label: simulate(trace, replace(scenario, options=Options(**options)))
        for label, options in ABLATIONS.items()
    }
    unsteered = results["random steering"].peer_bytes
    findings.ratios["steering_peer_bytes_vs_random"] = _over(unsteered, results["adaptive"].peer_bytes)
    findings.tables.append(_costs(f"One part changed at a time, on {name}", results))


def _pool_sizes(findings: Findings, drifting: Trace) -> None:
    even = generate(requests=len(drifting) // 2, objects=600, skew=0)
    cases = [("generated", drifting, cells) for cells in (2, 3, 5, 20)]
    cases += [("600 objects, equally popular", even, cells) for cells in (3, 20)]
    cases += [("300 objects, then 300 others", _sudden_change(), cells) for cells in (5, 20)]
    rows: list[list[Value]] = []
    for name, trace, cells in cases:
        rivals = _rivals(Scenario(capacity=Capacity(480 // cells, objects=True), cells=cells))
        ours, pooled = (simulate(trace, rivals[label]).gdr for label in ("adaptive", "pooled LRU"))
        rows.append([name, cells, pooled, ours, _over(ours, pooled)])
    shares = [Column("pooled LRU", "share"), Column("adaptive", "share")]
    columns: list[Column | str] = ["trace", "cells", *shares, Column("adaptive ÷ pooled LRU", "ratio")]
    findings.tables.append(Table("GDR with room for 480 objects in all", columns, rows))


def _sudden_change() -> Trace:
    """Equally popular objects, all of which give way to others just as counting starts."""
    trace = generate(requests=12_000, objects=300, skew=0)
    number, later = len(trace.objects), np.arange(len(trace)) >= len(trace) // 2
    names = [*trace.objects, *(f"later-{name}" for name in trace.objects)]
    return replace(trace, object=(trace.object + number * later).astype(np.int32), objects=names, sizes=None)


def _rivals(scenario: Scenario) -> dict[str, Scenario]:
    amount, objects = scenario.capacity
    pooled = replace(scenario, cells=1, capacity=Capacity(amount * scenario.cells, objects), strategy="hash")
    return {
        "separate LRUs": replace(scenario, strategy="random", options=Options(policy="lru")),
        "pooled LRU": pooled,
        "hashed LRU": replace(scenario, strategy="hash"),
        "hashed s3fifo": replace(scenario, strategy="hash", options=Options(policy="s3fifo")),
        "adaptive": scenario,
        "Belady": replace(pooled, options=Options(policy="belady")),
    }


def _costs(title: str, results: dict[str, Result]) -> Table:
    return Table(
        title,
        [
            "",
            Column("GDR", "share"),
            Column("peer bytes ÷ served", "share"),
            Column("load imbalance", "ratio"),
        ],
        [
            [label, result.gdr, _over(result.peer_bytes, result.served_bytes), result.load_imbalance]
            for label, result in results.items()
        ],
    )


def _over(part: float | None, whole: float | None) -> float:
    """A ratio that stays finite when a short trace leaves nothing to divide by."""
    return (part or 0) / whole if whole else 1.0
