"""A comparison as findings: backhaul, peer traffic and the worst moment, in charts and tables."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any

from cellcache_loadgen.comparison import caveats, opening, words
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.sweep import BASELINES, LOSS_AT
from cellcache_loadgen.findings import Chart, Column, Findings, Series, Table, Unit
from cellcache_loadgen.result import Result
from cellcache_loadgen.traces import Trace

_CSV_COLUMNS = (
    *("name", "strategy", "policy", "cells", "capacity_objects", "capacity_bytes", "requests", "errors"),
    *("gdr", "ldr", "served_bytes", "origin_bytes", "peer_bytes", "load_imbalance"),
)
_NEEDED_ORIGIN = "Requests that needed the origin"
_MOST_BARS = 16
_OF_SERVED = "Share of bytes served"


def findings(comparison: Comparison, trace: Trace, trace_name: str) -> Findings:
    """The report of a comparison."""
    sweep = comparison.sweep
    charts = [
        _by_capacity(comparison, "Backhaul with smaller and larger caches", _OF_SERVED, _backhaul_share),
        _by_capacity(comparison, _NEEDED_ORIGIN, "Share of requests", lambda result: result.gdr),
    ]
    tables = [_overview(comparison), _backhaul_grid(comparison)]
    if sweep.base.cells > 1:
        charts += [
            _load_per_cell(comparison),
            _by_capacity(comparison, "Peer traffic, between boxes", _OF_SERVED, _peer_share),
            _by_capacity(comparison, "The busiest box", "Bytes sent ÷ the mean", _imbalance, "ratio"),
            _loss_chart(comparison),
        ]
        tables.append(_loss_table(comparison))
    if len(sweep.cell_counts) > 1:
        charts.append(_by_cell_count(comparison))
    ours = comparison.backhaul(sweep.subject)
    return Findings(
        title=f"What cellcache would save on {trace_name}",
        summary=opening.summary(comparison),
        answer=opening.answer(comparison, trace),
        ratios={
            f"backhaul_vs_{name.replace(' ', '_')}": comparison.backhaul(name) / ours
            for name in BASELINES
            if ours
        },
        charts=charts,
        tables=tables,
        notes=caveats.method(comparison, trace),
    )


def all_results(comparison: Comparison) -> Table:
    """A row for each point of the grid, under the names of JSON."""
    return Table("Results", _CSV_COLUMNS, [[row[key] for key in _CSV_COLUMNS] for row in comparison.rows()])


def _setting(comparison: Comparison) -> str:
    return words.setting(comparison.sweep.base.cells, comparison.sweep.base.capacity)


def _unit(comparison: Comparison) -> Unit:
    """Without real sizes, bytes would be made up, so they are shown as shares of those served."""
    return "data" if comparison.sweep.sized else "share"


def _in_units(comparison: Comparison, amounts: Iterable[int]) -> list[float]:
    whole = 1 if comparison.sweep.sized else comparison.sweep.traffic.served_bytes
    return [amount / whole for amount in amounts]


def _backhaul_share(result: Result) -> float | None:
    return (result.origin_bytes or 0) / result.served_bytes if result.served_bytes else None


def _peer_share(result: Result) -> float | None:
    return (result.peer_bytes or 0) / result.served_bytes if result.served_bytes else None


def _imbalance(result: Result) -> float:
    return result.load_imbalance


def _by_capacity(
    comparison: Comparison,
    title: str,
    label: str,
    measure: Callable[[Result], float | None],
    unit: Unit = "share",
) -> Chart:
    sweep = comparison.sweep
    amounts = [capacity.amount for capacity in sweep.capacities]
    series = [
        Series(
            words.label(name),
            amounts,
            [measure(comparison.at(name, capacity)) for capacity in sweep.capacities],
        )
        for name in sweep.names
    ]
    in_objects = sweep.base.capacity.objects
    return Chart(
        title,
        "Objects in each box" if in_objects else "Cache in each box",
        label,
        series,
        kind="lines" if len(amounts) > 1 else "bars",
        x_unit="" if in_objects else "bytes" if "iB" in words.amount(sweep.base.capacity) else "data",
        y_unit=unit,
        log_x=len(amounts) > 1,
    )


def _by_cell_count(comparison: Comparison) -> Chart:
    counts = comparison.sweep.cell_counts
    series = [
        Series(
            words.label(name), counts, [_backhaul_share(comparison.at(name, cells=cells)) for cells in counts]
        )
        for name in comparison.sweep.names
    ]
    title = f"Backhaul by number of boxes, each caching {words.amount(comparison.sweep.base.capacity)}"
    return Chart(title, "Boxes", _OF_SERVED, series, y_unit="share", log_x=True)


def _load_per_cell(comparison: Comparison) -> Chart:
    ranks = range(1, comparison.sweep.base.cells + 1)
    series = [
        Series(words.label(name), ranks, _in_units(comparison, sorted(sent.values(), reverse=True)))
        for name in comparison.sweep.names
        for sent in [comparison.at(name).cell_bytes]
    ]
    return Chart(
        f"Load per box, with {_setting(comparison)}",
        "Boxes, busiest first",
        "Sent to viewers and peers",
        series,
        kind="bars" if len(ranks) <= _MOST_BARS else "lines",
        y_unit=_unit(comparison),
    )


def _windows(comparison: Comparison, name: str) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each window of the timeline, without and with the loss of a cell."""
    whole, lost = (comparison.at(name, loss=loss).details["timeline"] for loss in (False, True))
    return list(zip(whole, lost, strict=True))


def _lost_after(comparison: Comparison) -> int:
    return int(comparison.at(comparison.sweep.subject, loss=True).details["lost"]["after_requests"])


def _loss_chart(comparison: Comparison) -> Chart:
    series = []
    for name in comparison.sweep.names:
        windows = _windows(comparison, name)
        extra = accumulate(lost["origin_bytes"] - whole["origin_bytes"] for whole, lost in windows)
        series.append(
            Series(
                words.label(name), [whole["requests"] for whole, _ in windows], _in_units(comparison, extra)
            )
        )
    return Chart(
        f"Losing one of {_setting(comparison)}",
        "Requests counted",
        "Extra backhaul so far",
        series,
        y_unit=_unit(comparison),
        marks=[(_lost_after(comparison), "a box is lost")],
    )


def _loss_table(comparison: Comparison) -> Table:
    rows, moment = [], _lost_after(comparison)
    for name in comparison.sweep.names:
        whole, lost = next(pair for pair in _windows(comparison, name) if pair[0]["requests"] > moment)
        extra = (comparison.at(name, loss=True).origin_bytes or 0) - comparison.backhaul(name)
        rows.append((words.label(name), whole["gdr"], lost["gdr"], *_in_units(comparison, [extra])))
    ends = [0, *(whole["requests"] for whole, _ in _windows(comparison, comparison.sweep.subject))]
    span = next(end - start for start, end in pairwise(ends) if end > moment)
    columns = [
        Column("Misses with no loss", "share"),
        Column("Misses just after the loss", "share"),
        Column("Extra backhaul in all", _unit(comparison)),
    ]
    note = (
        f"The first box is lost for good after {LOSS_AT:.0%} of the counted requests. Misses are the "
        f"share of the next {span:,} requests that needed the origin. "
        "Separate caches may gain, as the same viewers then share fewer of them."
    )
    return Table("Losing a box", ["Cache", *columns], rows, note)


def _overview(comparison: Comparison) -> Table:
    results = {name: comparison.at(name) for name in comparison.sweep.names}
    rows = [
        (
            words.label(name),
            _backhaul_share(result),
            result.gdr,
            _peer_share(result),
            result.load_imbalance,
        )
        for name, result in results.items()
    ]
    shares = [Column(name, "share") for name in ("Backhaul", _NEEDED_ORIGIN, "Peer traffic")]
    columns: list[Column | str] = ["Cache", *shares, Column("Busiest box ÷ mean", "ratio")]
    note = "Backhaul and peer traffic are shares of the bytes served."
    return Table(f"All costs, with {_setting(comparison)}", columns, rows, note)


def _backhaul_grid(comparison: Comparison) -> Table:
    sweep = comparison.sweep
    rows = [
        [
            cells,
            words.amount(capacity),
            *(_backhaul_share(comparison.at(name, capacity, cells)) for name in sweep.names),
        ]
        for cells in sweep.cell_counts
        for capacity in sweep.capacities
    ]
    columns = [Column(words.label(name), "share") for name in sweep.names]
    enough = comparison.enough
    note = (
        f"Past {words.amount(enough)} in each of {words.counted(sweep.base.cells, 'box')}, more buys little."
        if enough
        else "More space still pays at the largest size."
    )
    return Table("Backhaul, as a share of bytes served", ["Boxes", "Cache in each", *columns], rows, note)
