"""The part of `bench backhaul` that plays video: origin bytes, the loss of a cell, and peer traffic."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec

from cellcache.planning import Options
from cellcache_loadgen.benchmarks.peers.bounded_loads import bounded_loads
from cellcache_loadgen.benchmarks.peers.learned import lrb_origin_bytes
from cellcache_loadgen.benchmarks.video_workloads import distinct_bytes, long_form, with_hot_title
from cellcache_loadgen.findings import Chart, Column, Findings, RunSettings, Series, Table, Value
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import Trace, read_trace
from cellcache_loadgen.traces.playbacks import as_segments

SPACES = (0.02, 0.1)
"""Of a trace's distinct bytes."""
POOLS = (3, 9)
PROTECT_SHARES = (0.0, 0.02, 0.1, 0.3)
_LOSS_AT = 0.5
_AFTER_LOSS = 20
"""The spike is measured over one part in so many of the counted requests."""
_ROWS = {"quick": 600, "usual": 20_000}


def measure(findings: Findings, settings: RunSettings) -> None:
    """Without `full`, each real trace is cut short."""
    rows = slice(None if settings.full else _ROWS["quick" if settings.quick else "usual"])
    real = {
        name: read_trace(path).take(rows)
        for name, file in (("kuairand", "kuairand.csv.gz"), ("tragen", "tragen-video.csv.gz"))
        if (path := settings.trace(file))
    }
    films = (
        long_form(1500, 120) if settings.full else long_form(*((100, 20) if settings.quick else (600, 60)))
    )
    traces = real | {"long_form": films}
    if "kuairand" in real:
        traces["kuairand"] = as_segments(real["kuairand"])
    _origin_bytes(findings, traces, settings)
    name = next(iter(traces))
    settings.progress("the loss of a cell")
    _loss(findings, name, traces[name])
    settings.progress("a hot title")
    hot = {"kuairand": with_hot_title(real["kuairand"])} if "kuairand" in real else {}
    hot["long_form"] = long_form(*((100, 20) if settings.quick else (1000, 60)), crowds=1, crowd_length=1)
    _hot_title(findings, hot)


def pool(trace: Trace, space: float, cells: int, strategy: str = "adaptive", **options: object) -> Scenario:
    """Cells that together have room for a share of the trace's distinct bytes."""
    capacity = Capacity(max(1, int(distinct_bytes(trace) * space / cells)))
    return Scenario(
        cells=cells, capacity=capacity, strategy=strategy, options=Options.model_validate(options)
    )


def fetched(result: Result) -> float:
    return (result.origin_bytes or 0) / result.served_bytes


def crossed(result: Result) -> float:
    return (result.peer_bytes or 0) / result.served_bytes


def spike(trace: Trace, scenario: Scenario) -> tuple[Result, float]:
    """A run in which a cell is lost, and the share of the bytes fetched just after that."""
    result = simulate(trace, replace(scenario, fail_at=_LOSS_AT), by_row=True)
    assert result.fetched is not None
    start = result.details["lost"]["after_requests"]
    after = slice(start, start + max(1, result.requests // _AFTER_LOSS))
    return result, float(result.fetched[after].sum() / trace.sent()[-result.requests :][after].sum())


def _origin_bytes(findings: Findings, traces: dict[str, Trace], settings: RunSettings) -> None:
    has_lrb = settings.full and find_spec("libcachesim") is not None
    if not has_lrb:
        findings.left_out.append(
            "LRB: install libcachesim, and pass --full so that it has enough to learn from"
        )
    rows: list[list[Value]] = []
    peers: list[list[Value]] = []
    for name, trace in traces.items():
        for space in SPACES:
            settings.progress(f"{name} with {space:.0%} as space")
            alone = {
                policy: simulate(trace, pool(trace, space, 1, "hash", policy=policy))
                for policy in ("lru", "s3fifo", "belady")
            }
            lrb = None
            if has_lrb:
                lrb = lrb_origin_bytes(trace, int(distinct_bytes(trace) * space)) / alone["lru"].served_bytes
            best = min(fetched(alone["lru"]), fetched(alone["s3fifo"]))
            ours = {cells: simulate(trace, pool(trace, space, cells)) for cells in POOLS}
            shares = [fetched(result) for result in ours.values()]
            rows.append([name, space, *map(fetched, alone.values()), lrb, *shares, max(shares) / best])
            peers.append([name, space, *map(crossed, ours.values()), ours[POOLS[-1]].load_imbalance])
            for cells, share in zip(POOLS, shares, strict=True):
                findings.ratios[f"{name}_{space * 100:g}pct_{cells}_cells_bytes_vs_best_single"] = (
                    best / share
                )
    labels = "LRU", "S3-FIFO", "Belady", "LRB", *(f"adaptive, {cells} cells" for cells in POOLS)
    columns = [Column(label, "share") for label in ("space", *labels)]
    worst = Column("worse pool ÷ better of LRU and S3-FIFO", "ratio")
    note = "LRB evicts as LRU does until it has trained. Where the two are equal, the trace is too short."
    findings.tables.append(
        Table("Video: origin bytes ÷ bytes served", ["trace", *columns, worst], rows, note)
    )
    columns = [Column(label, "share") for label in ("space", *(f"{cells} cells" for cells in POOLS))]
    imbalance = Column(f"load imbalance, {POOLS[-1]} cells", "ratio")
    findings.tables.append(Table("Video: peer bytes ÷ bytes served", ["trace", *columns, imbalance], peers))


def _loss(findings: Findings, name: str, trace: Trace) -> None:
    rows: list[list[Value]] = []
    series = []
    for cells in POOLS:
        runs = list(_protection_sweep(trace, cells))
        rows += [[cells, label, whole, after] for label, whole, after in runs]
        (_, *hashed), *ours = runs
        series += [
            Series(f"adaptive, {cells} cells", [run[1] for run in ours], [run[2] for run in ours]),
            Series(f"hashed S3-FIFO, {cells} cells", hashed[:1], hashed[1:]),
        ]
        default = ours[PROTECT_SHARES.index(Options().protect_share)]
        findings.ratios[f"loss_{cells}_cells_bytes_vs_hashed_s3fifo"] = hashed[1] / max(default[2], 1e-9)
    labels = "Fetched in the whole run", "Fetched just after the loss"
    title = f"A cell is lost: {name} with {SPACES[-1]:.0%} as space"
    findings.tables.append(
        Table(title, ["cells", "pool", *(Column(label, "share") for label in labels)], rows)
    )
    note = f"adaptive's points are for --protect-share {', '.join(f'{share:g}' for share in PROTECT_SHARES)}."
    findings.charts.append(
        Chart(title, *labels, series, kind="points", x_unit="share", y_unit="share", note=note)
    )


def _protection_sweep(trace: Trace, cells: int) -> Iterator[tuple[str, float, float]]:
    scenarios = {"hashed S3-FIFO": pool(trace, SPACES[-1], cells, "hash", policy="s3fifo")}
    for share in PROTECT_SHARES:
        scenarios[f"--protect-share {share:g}"] = pool(trace, SPACES[-1], cells, protect_share=share)
    for label, scenario in scenarios.items():
        result, after = spike(trace, scenario)
        yield label, fetched(result), after


def _hot_title(findings: Findings, traces: dict[str, Trace]) -> None:
    rows: list[list[Value]] = []
    for name, trace in traces.items():
        scenario = pool(trace, SPACES[-1], POOLS[-1])
        ours, theirs = simulate(trace, scenario), bounded_loads(trace, scenario)
        for label, result in ("adaptive", ours), ("hashing with bounded loads", theirs):
            rows.append([name, label, fetched(result), crossed(result), result.load_imbalance])
        findings.ratios[f"{name}_hot_title_bytes_vs_bounded_loads"] = fetched(theirs) / max(
            fetched(ours), 1e-9
        )
        findings.figures[f"{name}_hot_title_imbalance"] = ours.load_imbalance
    costs = Column("origin bytes", "share"), Column("peer bytes", "share"), Column("load imbalance", "ratio")
    findings.tables.append(Table("One title has half of all viewers", ["trace", "pool", *costs], rows))
