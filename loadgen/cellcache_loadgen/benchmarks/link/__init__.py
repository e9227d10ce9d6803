"""What viewers of cold objects meet behind a slow link: cellcache beside nginx, and beside no cache."""

import asyncio
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from cellcache.sizes import format_size
from cellcache_loadgen.benchmarks.link import cases
from cellcache_loadgen.benchmarks.link.lanes import (
    CAPACITY,
    CELLS,
    DIRECT,
    NGINX,
    OURS,
    SLICES,
    Lane,
    Speed,
    start_lanes,
)
from cellcache_loadgen.benchmarks.peers import origin
from cellcache_loadgen.benchmarks.peers.process import load_note
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value, require_program

THIN = (Speed(2, 40), Speed(2, 600), Speed(8, 40), Speed(8, 600))
LONG = Speed(100, 600)
_SERVERS = (OURS, NGINX, SLICES, DIRECT)
_WAITS = {"first_byte": "First byte", "silence": "Longest silence"}

_Thin = dict[tuple[Speed, str], cases.Thin]


def run(settings: RunSettings) -> Findings:
    """The thin links all at once, since each waits for its link; then the fast one, a server at a time."""
    require_program("nginx")
    findings = Findings(title="Cold objects through a slow link")
    speeds = THIN[-1:] if settings.quick else THIN
    with tempfile.TemporaryDirectory(prefix="cellcache-") as name, origin.running(Path(name)) as source:
        with ExitStack() as stack:
            settings.progress("Starting a pool and two nginx for each link")
            lanes = [lane for speed in speeds for lane in start_lanes(stack, Path(name), source.url, speed)]
            settings.progress("Viewers on thin links")
            thin = asyncio.run(_on_thin_links(lanes, settings))
        _add_waits(findings, speeds, thin)
        _add_seeks(findings, speeds, thin)
        with ExitStack() as stack:
            lanes = start_lanes(stack, Path(name), source.url, LONG)
            settings.progress(f"A download on {LONG}")
            _add_download(findings, lanes, settings)
            settings.progress("Ranges through a full pool")
            _add_ranges(findings, lanes)
    figures, ratios = findings.figures, findings.ratios
    findings.summary = (
        f"At worst, a cold viewer's first byte comes {figures['first_byte_behind_nginx_seconds']:+.2f} s "
        f"from nginx's, and the longest silence is {figures['silence_behind_nginx_seconds']:+.2f} s from "
        f"it. A seek that leaves costs at most {1 / ratios['seek_bytes_vs_nginx_slices']:.2f} of what it "
        f"does with nginx's slices. On {LONG} a download has {ratios['download_vs_no_cache']:.2f} of the "
        f"speed of no cache. A film read in ranges through a full pool costs {figures['ranged_copies']:.2f} "
        "copies at most."
    )
    findings.notes = [
        f"Each server has a link of its own to one origin, and the pool's {CELLS} cells share theirs. A link "
        "is shared fairly among connections, and a new connection costs a round trip. Loss and TCP's slow "
        "start are not modelled. Each case starts with no connection open. Every byte is checked.",
        f"One viewer takes {format_size(cases.WATCHED)} of a film, at each cell in turn. Ten enter at all "
        "cells, and leave after 15 s; with --full, those with an object each take all its 2 MiB.",
        "Figures are those of the worst viewer. Each is compared with the better of nginx's two. nginx has "
        "proxy_cache_lock on; without slices it passes a cold range on and does not store it.",
        f"The full pool has {CELLS} × {format_size(CAPACITY)}, of objects that were each read nine times.",
        load_note(),
    ]
    return findings


async def _on_thin_links(lanes: Sequence[Lane], settings: RunSettings) -> _Thin:
    outcomes = await asyncio.gather(*(cases.on_thin_link(lane, settings) for lane in lanes))
    return {(lane.speed, lane.server): outcome for lane, outcome in zip(lanes, outcomes, strict=True)}


def _add_waits(findings: Findings, speeds: Sequence[Speed], thin: _Thin) -> None:
    for wait, title in _WAITS.items():
        rows: list[Sequence[Value]] = []
        gaps, ratios = [], []
        for speed in speeds:
            for audience, label in cases.AUDIENCES.items():
                worst = {
                    server: max(getattr(each, wait) for each in thin[speed, server].viewings[audience])
                    for server in _SERVERS
                }
                best = min(worst[NGINX], worst[SLICES])
                gaps.append(worst[OURS] - best)
                ratios.append(best / worst[OURS] if worst[OURS] else 1.0)
                rows.append((str(speed), label, *(round(value, 2) for value in (*worst.values(), gaps[-1]))))
        findings.tables.append(
            Table(f"{title}, in seconds", ["Link", "Case", *_SERVERS, "Behind nginx"], rows)
        )
        findings.figures[f"{wait}_behind_nginx_seconds"] = round(max(gaps), 3)
        findings.ratios[f"{wait}_vs_nginx"] = min(ratios)


def _add_seeks(findings: Findings, speeds: Sequence[Speed], thin: _Thin) -> None:
    rows = [
        (str(speed), server, round(outcome.seek.first_byte, 2), outcome.seek_bytes)
        for (speed, server), outcome in thin.items()
    ]
    columns: list[Column | str] = ["Link", "Server", "First byte, s", Column("Crossed the link", "bytes")]
    findings.tables.append(
        Table("A seek to 50 kB before a block's end that leaves after 100 kB", columns, rows)
    )
    findings.ratios["seek_bytes_vs_nginx_slices"] = min(
        thin[speed, SLICES].seek_bytes / thin[speed, OURS].seek_bytes for speed in speeds
    )


def _add_download(findings: Findings, lanes: Sequence[Lane], settings: RunSettings) -> None:
    viewings = {lane.server: asyncio.run(cases.download(lane, settings)) for lane in lanes}
    rates = {server: each.received * 8e-6 / each.seconds for server, each in viewings.items()}
    rows = [
        (server, round(rates[server], 1), round(each.first_byte, 2), round(each.silence, 2))
        for server, each in viewings.items()
    ]
    columns = ["Server", "Mbit/s", "First byte, s", "Longest silence, s"]
    findings.tables.append(Table(f"One cold download on {LONG}", columns, rows))
    findings.ratios["download_vs_no_cache"] = rates[OURS] / rates[DIRECT]
    findings.ratios["download_vs_nginx"] = rates[OURS] / max(rates[NGINX], rates[SLICES])


def _add_ranges(findings: Findings, lanes: Sequence[Lane]) -> None:
    copies = {lane.server: asyncio.run(cases.read_in_ranges(lane)) for lane in lanes if lane.server != DIRECT}
    rows = [(step, *(round(each[step], 3) for each in copies.values())) for step in cases.RANGE_SIZES]
    title = f"Copies fetched of a film of {format_size(cases.RANGED_FILM)} that is read once in ranges"
    findings.tables.append(Table(title, [Column("Range", "bytes"), *copies], rows))
    findings.figures["ranged_copies"] = worst = max(copies[OURS].values())
    findings.ratios["ranged_bytes_vs_nginx_slices"] = max(copies[SLICES].values()) / worst
