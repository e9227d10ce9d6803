"""Whether memory, open files and disk level off under a long, untidy load."""

import asyncio
import random
import socket
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import aiohttp

from cellcache import synthetic
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.peers.disk import allocated_bytes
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
from cellcache_loadgen.viewers import Arrival, PlayerModel, titles, watch

CELLS = 4
VIEWERS = 4
RATE = 40
"""Requests a second, at most."""
HISTORY_ROWS = 15_000
"""Lower than the default, so that the controller reaches its limits within the run."""
_SIZES = (2 * KIB, 2 * KIB, 40 * KIB, 300 * KIB, 2 * MIB)
_TITLES = [f"title-{number}" for number in range(100)]
_SEGMENTS = 8
_ABANDON_EVERY_SECONDS = 3
_SAMPLES = 60
_MEASURES: dict[str, Unit] = {"memory": "bytes", "open_files": "", "disk": "bytes"}
_COUNTS = ("requests", "errors", "wrong_bodies", "playbacks", "failed_playbacks", "purges", "abandoned")


class _Sample(NamedTuple):
    seconds: float
    by_service: dict[str, dict[str, int]]


def run(settings: RunSettings) -> Findings:
    """Compare each service's peak in the last third of the run with its peak in the middle third."""
    require_package("psutil", "cellcache[bench]")
    seconds = 6 if settings.quick else 1800 if settings.full else 60
    settings.progress(f"Running for {seconds} s")
    options = {"history_rows": HISTORY_ROWS, "replan_seconds": seconds / 10}
    with tempfile.TemporaryDirectory(prefix="cellcache-") as media:
        titles.write(Path(media), _TITLES, _SEGMENTS, seconds=1)
        with launch(cells=CELLS, capacity="48MiB", memory="16MiB", media=media, **options) as ready:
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
        figures={name: outcomes[name] for name in _COUNTS},
        tables=[Table("Peaks", columns, rows)],
        charts=charts,
        notes=[
            "New objects and users keep arriving, one viewer in ten leaves early, and one request in 500 "
            "is a purge. Modelled players watch HLS titles, and clients go silent in the middle of a request "
            "or a response without closing. --full runs for 30 minutes."
        ],
    )


async def _soak(ready: dict[str, Any], seconds: float) -> tuple[list[_Sample], Counter[str]]:
    outcomes: Counter[str] = Counter()
    samples, began = [], time.monotonic()
    async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as viewers:
        for seed in range(VIEWERS):
            viewers.create_task(_watch(session, ready, random.Random(seed), began + seconds, outcomes))
        viewers.create_task(_play(ready, began + seconds, outcomes))
        viewers.create_task(_abandon(ready, began + seconds, outcomes))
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
        if dice.random() < 0.002:
            outcomes["purges"] += 1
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


async def _play(ready: dict[str, Any], until: float, outcomes: Counter[str]) -> None:
    dice, entry = random.Random(0), f"{ready['controller']['url']}/watch"
    while time.monotonic() < until:
        arrivals = [Arrival(delay, entry + titles.playlist_path(dice.choice(_TITLES))) for delay in (0, 2)]
        for outcome in await watch(
            arrivals, PlayerModel(buffer_seconds=4, segments=dice.randint(2, _SEGMENTS))
        ):
            outcomes["playbacks"] += 1
            outcomes["failed_playbacks"] += outcome.failure is not None


async def _abandon(ready: dict[str, Any], until: float, outcomes: Counter[str]) -> None:
    """Open connections, fall silent on them, and leave it to the cells to close them."""
    film = synthetic.path_for("abandoned", 12 * MIB)
    request = f"GET {film} HTTP/1.1\r\nHost: cell\r\n\r\n".encode()
    dice, loop = random.Random(0), asyncio.get_running_loop()
    with ExitStack() as held:
        while time.monotonic() < until:
            place = urlsplit(dice.choice(ready["cells"])["url"])
            connection = held.enter_context(socket.socket())
            connection.setblocking(False)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
            await loop.sock_connect(connection, (place.hostname, place.port))
            await loop.sock_sendall(connection, dice.choice([b"", request[:20], request]))
            outcomes["abandoned"] += 1
            await asyncio.sleep(_ABANDON_EVERY_SECONDS)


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
            "disk": allocated_bytes(folder),
        }
        for name, (pid, folder) in services.items()
    }
