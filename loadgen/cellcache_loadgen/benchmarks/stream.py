"""What a cell's memory does while one very large object goes through its group."""

from typing import Any

import httpx

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import GIB, MIB, format_size
from cellcache_loadgen.benchmarks.peers.process import resident_bytes
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, require_package
from cellcache_loadgen.launch import launch

CELLS = 3
MEMORY_TIER = 64 * MIB
_SAMPLE_EVERY = 8 * MIB


def run(settings: RunSettings) -> Findings:
    """Read the object twice through each kind of group, so that it is fetched, coded and decoded."""
    require_package("psutil", "cellcache[bench]")
    largest = 64 * MIB if settings.quick else 4 * GIB if settings.full else GIB // 2
    rows = []
    # Cooperative decoding is slow, so it gets a smaller object.
    for strategy, size in (("adaptive", largest), ("preference", largest // 8)):
        settings.progress(f"Streaming {format_size(size)} under {strategy}")
        with launch(cells=CELLS, strategy=strategy, capacity=size // 2, memory=MEMORY_TIER) as ready:
            idle, peaks = _stream(ready, size)
        rows.append(
            (strategy, size, max(idle), max(peak - was for peak, was in zip(peaks, idle, strict=True)))
        )
    worst = max(grown for *_, grown in rows) - MEMORY_TIER
    return Findings(
        title="Memory while streaming",
        summary=f"With {format_size(largest)} going through a group, no cell grew by more than "
        f"{format_size(worst)} beyond its memory tier.",
        ratios={"object_vs_growth": largest / (worst + MEMORY_TIER)},
        figures={"object_bytes": largest, "beyond_memory_tier_bytes": worst},
        tables=[
            Table(
                "The worst cell",
                ["Strategy", *(Column(name, "bytes") for name in ("Object", "Idle", "Growth"))],
                rows,
            )
        ],
        notes=[
            f"{CELLS} cells with a memory tier of {format_size(MEMORY_TIER)}. Two serve the object in "
            "turn, and every byte is checked. --full streams 4 GiB."
        ],
    )


def _stream(ready: dict[str, Any], size: int) -> tuple[list[int], list[int]]:
    """Each cell's resident memory before, and at its highest."""
    pids = [cell["pid"] for cell in ready["cells"]]
    idle = peaks = [resident_bytes(pid) for pid in pids]
    for cell in ready["cells"][:2]:
        url = cell["url"] + synthetic.path_for("feature", size)
        with httpx.stream("GET", url, timeout=120, trust_env=False) as response:
            offset = 0
            for part in response.raise_for_status().iter_raw(MIB):
                if part != synthetic.content("feature", size, offset, offset + len(part)):
                    raise CellcacheError(f"{cell['id']} sent wrong bytes at offset {offset}")
                offset += len(part)
                if offset % _SAMPLE_EVERY == 0:
                    peaks = [max(peak, resident_bytes(pid)) for peak, pid in zip(peaks, pids, strict=True)]
    return idle, peaks
