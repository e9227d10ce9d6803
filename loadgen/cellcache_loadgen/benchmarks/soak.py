"""Whether memory, open files and disk level off under a long, untidy load."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp

from cellcache import synthetic
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.findings import (
    Chart,
    Column,
    Findings,
    RunSettings,
    Series,
    Table,
    Unit,
    require_package,
)
from cellcache_loadgen.launch import launch

CELLS = 4
VIEWERS = 4
RATE = 80
"""Requests a second, at most."""
HISTORY_ROWS = 15_000
"""Lower than the default, so that the controller reaches its limits within the run."""
_SIZES = (2 * KIB, 2 * KIB, 40 * KIB, 300 * KIB, 2 * MIB)
_SAMPLES = 30
_MEASURES: dict[str, Unit] = {"memory": "bytes", "open_files": "", "disk": "bytes"}


class _Sample(NamedTuple):
    seconds: float
    by_service: dict[str, dict[str, int]]


def run(settings: RunSettings) -> Findings:
    """Compare each service's peak in the last third of the run with its peak in the middle third."""
    require_package("psutil", "cellcache[bench]")
    seconds = 6 if settings.quick else 900 if settings.full else 60
    settings.progress(f"Running for {seconds} s")
    options = {"history_rows": HISTORY_ROWS, "replan_seconds": seconds / 10}
    with launch(cells=CELLS, capacity="48MiB", memory="16MiB", **options) as ready:
        samples, outcomes = asyncio.run(_soak(ready, seconds))
    third, services = len(samples) // 3, list(samples[0].by_service)
    rows, ratios, charts = [], {}, []
    for measure, unit in _MEASURES.items():
        curves = {name: [sample.by_service[name][measure] for sample in samples] for name in services}
        peaks = {name: (max(curve[third:-third]), max(curve[-third:])) for name, curve in curves.items()}
        rows += [(measure, name, middle, last, last / middle) for name, (middle, last) in peaks.items()]
        ratios[f"{measure}_middle_vs_last"] = min(middle / last for middle, last in peaks.values())
        series = [
            Series(name, [sample.seconds for sample in samples], curve) for name, curve in curves.items()
        ]
        charts.append(Chart(measure.replace("_", " ").capitalize(), "Seconds", "", series, y_unit=unit))
    growth = ", ".join(
        f"{m.replace('_', ' ')} {1 / ratios[f'{m}_middle_vs_last'] - 1:+.1%}" for m in _MEASURES
    )
    columns: list[Column | str] = [
        "Measure",
        "Service",
        "Middle third",
        "Last third",
        Column("Growth", "ratio"),
    ]
    return Findings(
        title="Soak",
        summary=f"The most that a service grew from the middle to the last third of {seconds} s: {growth}.",
        ratios=ratios,
        figures={name: outcomes[name] for name in ("requests", "errors", "wrong_bodies")},
        tables=[Table("Peaks", columns, rows)],
        charts=charts,
        notes=[
            "New objects and users keep arriving, one viewer in ten leaves early, and one request in 1,000 "
            "is a purge. --full runs for 15 minutes."
        ],
    )


async def _soak(ready: dict[str, Any], seconds: float) -> tuple[list[_Sample], Counter[str]]:
    outcomes: Counter[str] = Counter()
    samples, began = [], time.monotonic()
    async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as viewers:
        for seed in range(VIEWERS):
            viewers.create_task(_watch(session, ready, random.Random(seed), began + seconds, outcomes))
        for _ in range(_SAMPLES):
            await asyncio.sleep(seconds / (_SAMPLES + 1))
            samples.append(_Sample(time.monotonic() - began, await asyncio.to_thread(_measure, ready)))
    return samples, outcomes


async def _watch(
    session: aiohttp.ClientSession,
    ready: dict[str, Any],
    dice: random.Random,
    until: float,
    outcomes: Counter[str],
) -> None:
    controller = ready["controller"]["url"]
    while time.monotonic() < until:
        pause = asyncio.create_task(asyncio.sleep(VIEWERS / RATE))
        outcomes["requests"] += 1
        number = outcomes["requests"] // 5 - int(dice.paretovariate(0.5)) % 100_000
        name, size = f"title-{number}", _SIZES[number % len(_SIZES)]
        path = synthetic.path_for(name, size)
        if dice.random() < 0.001:
            headers = {"Authorization": f"Bearer {ready['token']}"}
            (await session.post(f"{controller}/v1/purge", json={"path": path}, headers=headers)).release()
        user = outcomes["requests"] // 10 + dice.randrange(200)
        try:
            async with session.get(
                f"{controller}/watch{path}?user={user}", raise_for_status=True
            ) as response:
                if dice.random() < 0.1:
                    response.close()
                elif await response.read() != synthetic.content(name, size, 0, size):
                    outcomes["wrong_bodies"] += 1
        except aiohttp.ClientError:
            outcomes["errors"] += 1
        await pause


def _measure(ready: dict[str, Any]) -> dict[str, dict[str, int]]:
    import psutil

    services = {cell["id"]: (cell["pid"], Path(cell["state_dir"])) for cell in ready["cells"]}
    services["controller"] = (
        ready["controller"]["pid"],
        Path(ready["cells"][0]["state_dir"]).with_name("controller"),
    )
    return {
        name: {
            "memory": psutil.Process(pid).memory_info().rss,
            "open_files": psutil.Process(pid).num_fds(),
            "disk": _disk_use(folder),
        }
        for name, (pid, folder) in services.items()
    }


def _disk_use(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total
