"""`get` from three cells that are limited to one rate, beside a plain download from one of them."""

import asyncio
import hashlib
import os
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx

from cellcache import synthetic
from cellcache.sizes import MIB, format_size
from cellcache_client import Client, Download
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table
from cellcache_loadgen.launch import launch

CELLS = 3
RATE = 4 * MIB
STRATEGIES: dict[str, dict[str, Any]] = {
    "random": {"strategy": "random", "cooperate": True},
    "preference": {"strategy": "preference"},
    "adaptive": {"strategy": "adaptive"},
}


def run(settings: RunSettings) -> Findings:
    size = (6 if settings.quick else 32) * MIB
    ratios, rows = {}, []
    for name, options in list(STRATEGIES.items())[: 1 if settings.quick else None]:
        settings.progress(f"Downloading under {name}")
        with (
            launch(cells=CELLS, rate_limit=RATE, **options) as ready,
            tempfile.TemporaryDirectory() as folder,
        ):
            one, downloads = _measure(ready, size, Path(folder) / "video")
        for case, download in downloads.items():
            ratios[f"{name}_{case}_vs_one_cell"] = one / download.seconds
            share = sum(download.cells.values()) / size
            rows.append(
                (name, case, one / download.seconds, share, len(download.cells), download.fallback or "no")
            )
    ratios["get_vs_one_cell"] = min(ratio for name, ratio in ratios.items() if "_warm_" in name)
    columns: list[Column | str] = [
        "Strategy",
        "Case",
        Column("Speed over one cell", "ratio"),
        Column("Packets over size", "ratio"),
        "Cells used",
        "Fell back",
    ]
    return Findings(
        title="Joint transmission",
        summary=f"From {CELLS} cells, a cached object comes at least {ratios['get_vs_one_cell']:.2f} "
        "times as fast as from one. Every download had the right digest, also with a cell killed halfway.",
        ratios=ratios,
        tables=[Table(f"{format_size(size)} from cells that each send {format_size(RATE)}/s", columns, rows)],
        notes=[
            "One cell is a plain GET of the cached object. `get` starts at the controller's /watch/ URL, and "
            "its time includes the redirect, decoding, SHA-256 and writing the file.",
            "Cold: nothing is cached, and the origin has no limit. Warm: the object's third download. "
            "Killed: one cell gets SIGKILL halfway, so the best possible is 2.4.",
        ],
    )


def _measure(ready: dict[str, Any], size: int, file: Path) -> tuple[float, dict[str, Download]]:
    """Seconds for one cell alone, and each case's download."""
    path = synthetic.path_for("video", size)
    expected = hashlib.sha256(synthetic.content("video", size)).hexdigest()
    living = [ready["cells"][-1]["pid"]]

    async def get(progress: Callable[[int, int | None], None] | None = None, name: str = path) -> Download:
        async with Client() as client:
            url = f"{ready['controller']['url']}/watch{name}"
            return await client.download(
                url, file, sha256=expected if name == path else None, progress=progress
            )

    def kill_halfway(written: int, _: int | None) -> None:
        if living and written >= size / 2:
            os.kill(living.pop(), signal.SIGKILL)

    asyncio.run(get(name=synthetic.path_for("warm-up", 3 * MIB)))  # Each process compiles its kernel once.
    downloads = {"cold": asyncio.run(get())}
    with httpx.Client(timeout=60) as http:
        start = time.monotonic()
        http.get(ready["cells"][0]["url"] + path).raise_for_status()
        one = time.monotonic() - start
    downloads["warm"] = asyncio.run(get())
    downloads["killed"] = asyncio.run(get(kill_halfway))
    return one, downloads
