"""Cells that decode a block together, beside one cell that gathers all its packets."""

import statistics
import time
from dataclasses import dataclass
from typing import Any

import httpx
from prometheus_client.parser import text_string_to_metric_families

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value
from cellcache_loadgen.launch import launch

CELLS = 3
OBJECTS = 6


@dataclass(frozen=True)
class Cost:
    """Of reading one block."""

    milliseconds: float
    counters: dict[str, float]
    """How much each of the cells' metrics grew, all cells together."""

    @property
    def cpu_milliseconds(self) -> float:
        return 1000 * self.counters.get("process_cpu_seconds_total", 0)

    @property
    def peer_blocks(self) -> float:
        return self.counters["cellcache_peer_bytes_total"] / BLOCK_SIZE


def run(settings: RunSettings) -> Findings:
    costs = {}
    for decoding in ("cooperative", "gather"):
        settings.progress(f"Reading with --decoding {decoding}")
        with launch(cells=CELLS, strategy="random", cooperate=True, decoding=decoding) as ready:
            costs[decoding] = _measure(ready, rounds=1 if settings.quick else 15)
    together, gathered = costs["cooperative"], costs["gather"]
    ratios = {
        "latency_vs_gather": gathered.milliseconds / together.milliseconds,
        "peer_bytes_vs_gather": gathered.peer_blocks / together.peer_blocks,
    }
    if together.cpu_milliseconds:  # Only Linux reports it.
        ratios["cpu_vs_gather"] = gathered.cpu_milliseconds / together.cpu_milliseconds
    symbols = ("local", "sent", "received")
    rows: list[tuple[Value, ...]] = [
        (
            decoding,
            round(cost.milliseconds, 1),
            round(cost.cpu_milliseconds, 1),
            cost.peer_blocks,
            *(round(cost.counters[f"cellcache_symbols_{name}_total"]) for name in symbols),
        )
        for decoding, cost in costs.items()
    ]
    columns: list[Column | str] = ["Decoding", "Median ms", "CPU ms", Column("Peer bytes over size", "ratio")]
    return Findings(
        title="Cooperative decoding and gathering",
        summary=f"A 1 MiB block takes {together.milliseconds:.1f} ms when {CELLS} cells decode it "
        f"together, and {gathered.milliseconds:.1f} ms when one gathers the packets. They move "
        f"{together.peer_blocks:.2f} and {gathered.peer_blocks:.2f} MiB between cells.",
        ratios=ratios,
        tables=[Table("For each block read", [*columns, *(f"Symbols {name}" for name in symbols)], rows)],
        notes=[
            "One viewer reads cached 1 MiB objects from each cell in turn, over loopback. On a real network "
            "each round of cooperative decoding adds a round trip. CPU time and symbols are of all cells."
        ],
    )


def _measure(ready: dict[str, Any], rounds: int) -> Cost:
    cells = [cell["url"] for cell in ready["cells"]]
    names = [f"clip-{number}" for number in range(OBJECTS)]
    with httpx.Client(timeout=60) as http:

        def read(cell: str, name: str) -> float:
            start = time.perf_counter()
            content = http.get(cell + synthetic.path_for(name, BLOCK_SIZE)).content
            seconds = time.perf_counter() - start
            if content != synthetic.content(name, BLOCK_SIZE):
                raise CellcacheError(f"{cell} sent wrong bytes for {name}; please report this")
            return seconds

        def read_all() -> list[float]:
            return [read(cell, name) for name in names for cell in cells]

        read_all()
        read_all()
        before = _metrics(http, cells)
        seconds = [one for _ in range(rounds) for one in read_all()]
        growth = {
            name: (total - before.get(name, 0)) / len(seconds)
            for name, total in _metrics(http, cells).items()
        }
    return Cost(1000 * statistics.median(seconds), growth)


def _metrics(http: httpx.Client, cells: list[str]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for cell in cells:
        for family in text_string_to_metric_families(http.get(f"{cell}/_cellcache/metrics").text):
            for sample in family.samples:
                totals[sample.name] = totals.get(sample.name, 0) + sample.value
    return totals
