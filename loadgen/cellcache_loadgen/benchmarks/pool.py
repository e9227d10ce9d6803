"""Backhaul, live: a pool of cells beside nginx caches behind a consistent hash, with the same disk."""

import statistics
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from cellcache.errors import CellcacheError
from cellcache.sizes import BLOCK_SIZE, KIB, format_size
from cellcache_loadgen.benchmarks.peers import disk, hashed_pool
from cellcache_loadgen.benchmarks.video_workloads import distinct_bytes, long_form
from cellcache_loadgen.comparison.nginx import simulate_nginx
from cellcache_loadgen.findings import (
    Chart,
    Column,
    Findings,
    RunSettings,
    Series,
    Table,
    Value,
    require_program,
)
from cellcache_loadgen.launch import launch
from cellcache_loadgen.replay import ReplaySettings, replay
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario
from cellcache_loadgen.traces import Trace, read_trace
from cellcache_loadgen.traces.playbacks import SEGMENT_SECONDS, as_segments

CONCURRENCY = 4
"""Few, so that a pool merges about as few requests as it would at the trace's own pace."""
SEGMENT_SIZE = 2 * BLOCK_SIZE
_SPACE = 0.1
"""Of a trace's distinct bytes."""
_HEADER_ROOM = 4 * KIB
"""Both keep an object's headers in its file, which then takes one more disk block."""
_COLUMNS = (
    *("Trace", "Pool", Column("Backhaul", "bytes"), Column("GDR", "share"), Column("Peer traffic", "bytes")),
    *(Column("Busiest ÷ mean", "ratio"), Column("Usual disk", "share"), Column("Most disk", "share")),
    Column("Usual disk, cache files alone", "share"),
)
_METHOD = (
    f"Segments of {format_size(SEGMENT_SIZE)}, {CONCURRENCY} requests at a time, every body verified. "
    "A playback stays on its cell. The first half warms both pools. Backhaul is the origin's own count.",
    "nginx stores slices of 1 MiB, with the proxy_cache_min_uses from 1 to 3 that does best in simulation.",
    "nginx's evicting process is kept awake, so that it keeps to max_size at the pace of a replay. "
    "Disk is the space that files took, as a share of what was allowed.",
    "nginx's peer traffic is what crosses when a viewer enters at any box and is proxied to the one that "
    "the URL hashes to. Behind a separate balancer, every byte crosses.",
)


@dataclass(frozen=True)
class Case:
    """A trace, and the boxes that serve it."""

    name: str
    trace: Trace
    cells: int

    @property
    def capacity(self) -> int:
        # nginx evicts as soon as it reaches its limit, so the limit lies just above a whole number of files.
        blocks = max(2, round(distinct_bytes(self.trace) * _SPACE / self.cells / BLOCK_SIZE))
        return blocks * (BLOCK_SIZE + _HEADER_ROOM) + _HEADER_ROOM

    @cached_property
    def min_uses(self) -> int:
        scenario = Scenario(cells=self.cells, capacity=Capacity(self.capacity))
        return int(simulate_nginx(self.trace, scenario).details["min_uses"])


class Run(NamedTuple):
    """One pool's replay, and samples of the disk that it took during the counted part."""

    result: Result
    disk: Sequence[int]
    cache_files: Sequence[int]
    """The same without a cell's index, which nginx keeps in memory."""

    @property
    def backhaul(self) -> int:
        return self.result.origin_bytes or 0

    @property
    def peer_bytes(self) -> int:
        return self.result.peer_bytes or 0


def run(settings: RunSettings) -> Findings:
    """Replay each trace through both pools, from cold, before the same origin."""
    require_program("nginx")
    runs = []
    for case in _cases(settings):
        with launch(cells=case.cells, capacity=f"{case.capacity}B") as ready:
            settings.progress(f"{case.name}: nginx")
            theirs = _through_nginx(case, ready["origin"]["url"])
            settings.progress(f"{case.name}: cellcache")
            runs.append((case, _through_cells(case, ready), theirs))
    return _findings(runs)


def _cases(settings: RunSettings) -> list[Case]:
    playbacks, segments = (24, 6) if settings.quick else (400, 30) if settings.full else (100, 12)
    films = long_form(playbacks, segments, segment_size=SEGMENT_SIZE)
    cells = 9 if settings.full else 3
    cases = [Case("long_form", films, cells)]
    if not settings.quick and (path := settings.trace("kuairand.csv.gz")):
        views = read_trace(path)
        one_in, rows = (16, 8000) if settings.full else (48, 1200)
        sample = views.take(views.object % one_in == 0).take(slice(rows))
        cases.append(Case("kuairand", as_segments(sample, SEGMENT_SIZE, 2 * SEGMENT_SECONDS), cells))
    return cases


def _replay(case: Case, origin: str, folders: Sequence[Path], cache_folder: str, **where: Any) -> Run:
    """`cache_folder` is where the cached content lies within each of the `folders`."""
    settings = ReplaySettings(origin=origin, objects="synthetic", concurrency=CONCURRENCY, **where)
    with (
        disk.sampling(folders) as samples,
        disk.sampling([folder / cache_folder for folder in folders]) as of_cache_files,
    ):
        result = replay(case.trace, settings)
    if result.errors:
        raise CellcacheError(
            f"{result.errors} requests of {case.name} failed, so the pools cannot be compared"
        )
    counted_from = max(samples) - result.details["seconds"]
    return Run(
        replace(result, origin_bytes=result.details["origin_counter_bytes"]),
        [taken for moment, taken in samples.items() if moment >= counted_from],
        [taken for moment, taken in of_cache_files.items() if moment >= counted_from],
    )


def _through_cells(case: Case, ready: dict[str, Any]) -> Run:
    folders = [Path(cell["state_dir"]) for cell in ready["cells"]]
    where = {"controller": ready["controller"]["url"], "token": ready["token"]}
    return _replay(case, ready["origin"]["url"], folders, "pieces", **where)


def _through_nginx(case: Case, origin: str) -> Run:
    with (
        tempfile.TemporaryDirectory(prefix="cellcache-") as scratch,
        hashed_pool.running(Path(scratch, "nginx"), origin, case.cells, case.capacity, case.min_uses) as pool,
    ):
        replayed = _replay(case, origin, pool.cache_folders, ".", target=pool.url)
        hops = pool.hops()[-replayed.result.requests :]
    sent = Counter(dict.fromkeys(pool.addresses, 0))
    for hop in hops:
        sent.update(dict.fromkeys((hop.entry, hop.cache), hop.size))
    crossed = sum(hop.size for hop in hops if hop.entry != hop.cache)
    return replayed._replace(result=replace(replayed.result, peer_bytes=crossed, cell_bytes=sent))


def _rows(case: Case, ours: Run, theirs: Run) -> Iterator[tuple[Any, ...]]:
    allowed = case.cells * case.capacity
    for pool, (result, samples, cache_files) in (("cellcache", ours), ("nginx", theirs)):
        taken = statistics.median(samples), max(samples), statistics.median(cache_files)
        costs = result.origin_bytes, result.gdr, result.peer_bytes, result.load_imbalance
        yield case.name, pool, *costs, *(each / allowed for each in taken)


def _findings(runs: list[tuple[Case, Run, Run]]) -> Findings:
    ratios: dict[str, float] = {}
    figures: dict[str, Value] = {}
    for case, ours, theirs in runs:
        ratios[f"{case.name}_backhaul_vs_nginx"] = theirs.backhaul / max(1, ours.backhaul)
        ratios[f"{case.name}_peer_bytes_vs_nginx"] = theirs.peer_bytes / max(1, ours.peer_bytes)
        for pool, each in (("cellcache", ours), ("nginx", theirs)):
            figures[f"{case.name}_{pool}_origin_bytes"] = each.backhaul
            figures[f"{case.name}_{pool}_peer_bytes"] = each.peer_bytes
    shares = ", ".join(f"{ours.backhaul / theirs.backhaul:.2f} on {case.name}" for case, ours, theirs in runs)
    names = [case.name for case, _, _ in runs]
    series = [
        Series("cellcache", names, [ours.backhaul / ours.result.served_bytes for _, ours, _ in runs]),
        Series("nginx", names, [theirs.backhaul / theirs.result.served_bytes for _, _, theirs in runs]),
    ]
    inputs = [
        f"{case.name}: {len(case.trace):,} requests; {case.cells} boxes of {format_size(case.capacity)}; "
        f"proxy_cache_min_uses {case.min_uses}."
        for case, _, _ in runs
    ]
    return Findings(
        title="Backhaul, live, beside a hashed nginx pool",
        summary=f"Given the same disk, cellcache's backhaul as a share of nginx's is {shares}.",
        ratios=ratios,
        figures=figures,
        tables=[Table("Both pools", _COLUMNS, [row for each in runs for row in _rows(*each)])],
        charts=[Chart("Backhaul", "", "Share of bytes served", series, kind="bars", y_unit="share")],
        notes=[*inputs, *_METHOD],
    )
