"""A cell with very many pieces: how soon it serves, what it does at rest, and what purges do to a hit."""

import random
import re
import secrets
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import httpx

from cellcache.errors import CellcacheError
from cellcache.sizes import KIB, format_size
from cellcache_loadgen.benchmarks.hits import Entry, come_to_rest, read_all, take_turns
from cellcache_loadgen.benchmarks.peers import nginx, origin
from cellcache_loadgen.benchmarks.peers.process import (
    Server,
    cpu_seconds,
    free_ports,
    load_note,
    resident_bytes,
    serving,
    wait_for,
)
from cellcache_loadgen.benchmarks.start import stock
from cellcache_loadgen.findings import Findings, RunSettings, Value, require_package, require_program
from cellcache_loadgen.launch import CELLCACHE, as_flags

PURGES = 1000
_HOT_OBJECTS = 1000
_LOAD_SECONDS = 3600
_NEVER_SECONDS = 10**9


def run(settings: RunSettings) -> Findings:
    """Write both caches' files, let the cell index its own once, and then start each from a cold disk."""
    if sys.platform != "linux":
        raise CellcacheError("`bench start` reads a process's I/O counters, which needs Linux")
    require_program("wrk")
    require_program("nginx")
    require_package("psutil", "cellcache[bench]")
    count = 4000 if settings.quick else 1_000_000 if settings.full else 100_000
    rest_seconds = 2 if settings.quick else 75 if settings.full else 35
    numbers = random.Random(0).sample(range(count), 2 * _HOT_OBJECTS)
    hot, purged = ([stock.path_of(number) for number in numbers[half::2]] for half in (0, 1))
    figures: dict[str, Value] = {"pieces": count}
    token = secrets.token_hex(16)
    with tempfile.TemporaryDirectory(prefix="cellcache-") as name, origin.running(Path(name)) as source:
        state_dir = Path(name, "cell")
        settings.progress(f"Writing {count:,} entries for nginx")
        nginx_seconds = _first_hit_of_nginx(Path(name, "nginx"), source.url, count, hot[0])
        settings.progress(f"Writing {count:,} pieces, and starting a cell on them for the first time")
        stock.write_pieces(state_dir, count)
        began = time.monotonic()
        with _cell(state_dir, source.url, count, token) as cell:
            _wait_until_loaded(cell, count)
            figures["first_indexing_seconds"] = round(time.monotonic() - began, 1)
        stock.leave_page_cache(state_dir)
        settings.progress("Starting the cell again")
        began = time.monotonic()
        with _cell(state_dir, source.url, count, token) as cell:
            _read_hits(cell, source.url, hot[:1])
            seconds = time.monotonic() - began
            _wait_until_loaded(cell, count)
            figures["loaded_seconds"] = round(time.monotonic() - began, 1)
            settings.progress(f"Leaving it alone for {rest_seconds} s")
            read, busy = _at_rest(cell, rest_seconds)
            figures["memory_bytes"] = resident_bytes(cell.pid)
            settings.progress("Hits before and after purges")
            with _cell(Path(name, "control"), source.url, count, token) as control:
                read_all([control.url], hot)
                before, control_before = _hit_costs([cell, control], source.url, hot, settings)
                _purge(cell, source.url, token, purged)
                after, control_after = _hit_costs([cell, control], source.url, hot, settings)
    relative_before, relative_after = before / control_before, after / control_after
    return Findings(
        title="Starting with many pieces",
        summary=f"With {count:,} pieces, a cell serves its first hit {seconds:.1f} s after it is started, "
        f"and nginx after {nginx_seconds:.2f} s. In {rest_seconds} s at rest it reads {format_size(read)}. "
        f"A hit costs {relative_before:.2f} of a control cell's, and {relative_after:.2f} after "
        f"{PURGES:,} purges.",
        ratios={
            "first_hit_vs_nginx": nginx_seconds / seconds,
            "hit_before_vs_after_purges": relative_before / relative_after,
        },
        figures=figures
        | {
            "first_hit_seconds": round(seconds, 2),
            "nginx_first_hit_seconds": round(nginx_seconds, 2),
            "read_at_rest_bytes": read,
            "processor_share_at_rest": round(busy, 4),
            "hit_microseconds": round(before, 1),
            "hit_after_purges_microseconds": round(after, 1),
        },
        notes=[
            f"Objects have {format_size(stock.SIZE)}; --full takes a million, and 9 GB of scratch disk. The "
            "pieces are written in format 1, and the cell indexes them once. Its second start is timed.",
            "Before each timed start the files' contents leave the page cache; directory entries stay in "
            "memory. A hit is a right body for which the origin was not asked.",
            "Scrubbing is turned off, so that any read at rest shows. The figure is the larger of the bytes "
            "that came off the disk and those that read calls returned.",
            "Half of the purges name a path and half a prefix. The control cell holds only the objects that "
            "are read, and gets no purge. The two take turns, so the machine's changes of speed cancel out.",
            load_note(),
        ],
    )


def _first_hit_of_nginx(folder: Path, source: str, count: int, path: str) -> float:
    with nginx.cache(folder, source) as server:
        read_all([server.url], [stock.path_of(0)])
    stock.clone_nginx_entry(folder / "cache", count)
    stock.leave_page_cache(folder)
    began = time.monotonic()
    with nginx.cache(folder, source, keys=count) as server:
        _read_hits(server, source, [path])
        return time.monotonic() - began


def _cell(state_dir: Path, source: str, count: int, token: str) -> AbstractContextManager[Server]:
    [port] = free_ports(1)
    options = {"id": stock.CELL_ID, "port": port, "origin": source, "state_dir": state_dir, "token": token}
    options |= {"capacity": count * 16 * KIB, "scrub_seconds": _NEVER_SECONDS}
    return serving([*CELLCACHE, "serve", "cell", *as_flags(options)], port, state_dir.with_suffix(".log"))


def _read_hits(server: Server, source: str, paths: Sequence[str]) -> None:
    before = origin.requests_seen(source)
    read_all([server.url], paths)
    if missed := origin.requests_seen(source) - before:
        raise CellcacheError(f"{server.url} asked the origin {missed} times for objects that it had on disk")


def _wait_until_loaded(cell: Server, count: int) -> None:
    with httpx.Client(trust_env=False, timeout=_LOAD_SECONDS) as client:

        def gauges() -> dict[str, float]:
            text = client.get(f"{cell.url}/_cellcache/metrics").text
            return {name: float(value) for name, value in re.findall(r"(?m)^cellcache_(\w+) (\S+)$", text)}

        def loaded() -> bool:
            time.sleep(0.2)
            return not gauges().get("loading")

        wait_for(loaded, "the cell to load its pieces", _LOAD_SECONDS)
        if (held := gauges()["pieces"]) != count:
            raise CellcacheError(f"the cell holds {held:,.0f} of the {count:,} pieces in its directory")


def _at_rest(cell: Server, seconds: float) -> tuple[int, float]:
    """The bytes read, and the share of a processor used."""
    import psutil

    process = psutil.Process(cell.pid)
    before, used = process.io_counters(), cpu_seconds([cell.pid])
    time.sleep(seconds)
    after = process.io_counters()
    read = max(after.read_bytes - before.read_bytes, after.read_chars - before.read_chars)
    return read, (cpu_seconds([cell.pid]) - used) / seconds


def _hit_costs(
    cells: Sequence[Server], source: str, paths: Sequence[str], settings: RunSettings
) -> list[float]:
    for cell in cells:
        _read_hits(cell, source, paths)
    come_to_rest([cell.pid for cell in cells])
    entries = [Entry("hit", "cellcache", [cell.url], paths, [cell.pid]) for cell in cells]
    take_turns(entries, settings.seed_range(9), 1)
    return [entry.cost for entry in entries]


def _purge(cell: Server, source: str, token: str, paths: Sequence[str]) -> None:
    purges = [
        {"number": number, "path": path, "scope": "prefix" if number % 2 else "path"}
        for number, path in enumerate(paths[:PURGES], 1)
    ]
    with httpx.Client(headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=600) as client:
        client.post(f"{cell.url}/_cellcache/orders", json={"purges": purges}).raise_for_status()
    before = origin.requests_seen(source)
    read_all([cell.url], paths[:2])
    if origin.requests_seen(source) - before < 2:
        raise CellcacheError("the cell served a purged object without asking the origin")
