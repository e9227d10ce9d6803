"""A comparison as findings: backhaul, peer traffic and the worst moment, in charts and tables."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

from cellcache_loadgen.comparison import answer
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.sweep import BASELINES, HASHED, LOSS_AT, SEPARATE
from cellcache_loadgen.findings import Chart, Column, Findings, Headline, Series, Table, Unit, Value
from cellcache_loadgen.result import Result
from cellcache_loadgen.traces import Trace

_CSV_COLUMNS = (
    *("name", "strategy", "policy", "cells", "capacity_objects", "capacity_bytes", "requests", "errors"),
    *("gdr", "ldr", "served_bytes", "origin_bytes", "peer_bytes", "load_imbalance"),
)
_COSTS = (
    Column("Backhaul", "bytes"),
    Column("Of served", "share"),
    Column("GDR", "share"),
    Column("Peer traffic", "bytes"),
    Column("Busiest ÷ mean", "ratio"),
)
_MOST_BARS = 16
_OF_SERVED = "Share of bytes served"


def findings(comparison: Comparison, trace: Trace, trace_name: str) -> Findings:
    """The report of a comparison."""
    sweep, subject = comparison.sweep, comparison.sweep.subject
    charts = [
        _by_capacity(comparison, "Backhaul", _OF_SERVED, _backhaul_share),
        _by_capacity(comparison, "Requests that needed the origin", "GDR", lambda result: result.gdr),
    ]
    tables = [_overview(comparison), _backhaul_grid(comparison)]
    if sweep.base.cells > 1:
        charts += [
            _load_per_cell(comparison),
            _by_capacity(comparison, "Peer traffic", _OF_SERVED, _peer_share),
            _by_capacity(comparison, "The busiest cell", "Bytes sent ÷ the mean", _imbalance, "ratio"),
            _loss_chart(comparison),
        ]
        tables.append(_loss_table(comparison))
    if len(sweep.cell_counts) > 1:
        charts.append(_by_cell_count(comparison))
    ours, enough = comparison.backhaul(subject), comparison.enough
    baselines = [name for name in BASELINES if name != subject]
    return Findings(
        title=f"What cellcache would save on {trace_name}",
        summary=answer.sentence(comparison),
        headlines=[
            *(
                Headline(f"backhaul saved against {answer.phrase(name)}", comparison.saved(name), "share")
                for name in baselines
            ),
            Headline("of requests served without the origin", comparison.at(subject).ldr, "share"),
            *([Headline("a cell is enough", answer.amount(enough))] if enough else []),
        ],
        ratios={
            f"backhaul_vs_{name.replace(' ', '_')}": comparison.backhaul(name) / ours
            for name in baselines
            if ours
        },
        charts=charts,
        tables=tables,
        notes=answer.method(comparison, trace),
    )


def answer_json(comparison: Comparison) -> dict[str, Value]:
    """The opening sentence, as numbers."""
    base, enough = comparison.sweep.base, comparison.enough
    return {
        "name": comparison.sweep.subject,
        "cells": base.cells,
        "capacity_bytes": base.capacity.in_bytes(base.object_size),
        "saved_vs_separate_caches": comparison.saved(SEPARATE),
        "saved_vs_hashed_pool": comparison.saved(HASHED),
        "enough_capacity_bytes": enough.in_bytes(base.object_size) if enough else None,
    }


def all_results(comparison: Comparison) -> Table:
    """A row for each point of the grid, under the names of JSON."""
    return Table("Results", _CSV_COLUMNS, [[row[key] for key in _CSV_COLUMNS] for row in comparison.rows()])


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
        Series(name, amounts, [measure(comparison.at(name, capacity)) for capacity in sweep.capacities])
        for name in sweep.names
    ]
    in_objects = sweep.base.capacity.objects
    return Chart(
        title,
        "Objects a cell" if in_objects else "Capacity of a cell",
        label,
        series,
        kind="lines" if len(amounts) > 1 else "bars",
        x_unit="" if in_objects else "bytes",
        y_unit=unit,
        log_x=len(amounts) > 1,
    )


def _by_cell_count(comparison: Comparison) -> Chart:
    counts = comparison.sweep.cell_counts
    series = [
        Series(name, counts, [_backhaul_share(comparison.at(name, cells=cells)) for cells in counts])
        for name in comparison.sweep.names
    ]
    title = f"Backhaul by number of cells, each of {answer.amount(comparison.sweep.base.capacity)}"
    return Chart(title, "Cells", _OF_SERVED, series, y_unit="share", log_x=True)


def _load_per_cell(comparison: Comparison) -> Chart:
    ranks = range(1, comparison.sweep.base.cells + 1)
    series = [
        Series(name, ranks, sorted(comparison.at(name).cell_bytes.values(), reverse=True))
        for name in comparison.sweep.names
    ]
    return Chart(
        f"Load per cell, with {answer.setting(comparison)}",
        "Cells, busiest first",
        "Sent to viewers and peers",
        series,
        kind="bars" if len(ranks) <= _MOST_BARS else "lines",
        y_unit="bytes",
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
        series.append(Series(name, [whole["requests"] for whole, _ in windows], list(extra)))
    return Chart(
        f"Losing one of {answer.setting(comparison)}",
        "Requests counted",
        "Extra backhaul so far",
        series,
        y_unit="bytes",
        marks=[(_lost_after(comparison), "a cell is lost")],
    )


def _loss_table(comparison: Comparison) -> Table:
    rows, moment = [], _lost_after(comparison)
    for name in comparison.sweep.names:
        whole, lost = next(pair for pair in _windows(comparison, name) if pair[0]["requests"] > moment)
        extra = (comparison.at(name, loss=True).origin_bytes or 0) - comparison.backhaul(name)
        rows.append((name, whole["gdr"], lost["gdr"], extra))
    ends = [0, *(whole["requests"] for whole, _ in _windows(comparison, comparison.sweep.subject))]
    span = next(end - start for start, end in pairwise(ends) if end > moment)
    columns = [
        Column("GDR with no loss", "share"),
        Column("GDR just after", "share"),
        Column("Extra backhaul", "bytes"),
    ]
    note = (
        f"The first cell is lost for good after {LOSS_AT:.0%} of the counted requests. Both GDRs are of the "
        f"next {span:,}. Separate caches may gain, as the same users then share fewer of them."
    )
    return Table("Losing a cell", ["Strategy", *columns], rows, note)


def _overview(comparison: Comparison) -> Table:
    results = {name: comparison.at(name) for name in comparison.sweep.names}
    rows = [
        (
            name,
            result.origin_bytes,
            _backhaul_share(result),
            result.gdr,
            result.peer_bytes,
            result.load_imbalance,
        )
        for name, result in results.items()
    ]
    return Table(f"With {answer.setting(comparison)}", ["Strategy", *_COSTS], rows)


def _backhaul_grid(comparison: Comparison) -> Table:
    sweep = comparison.sweep
    rows = [
        [
            cells,
            answer.amount(capacity),
            *(_backhaul_share(comparison.at(name, capacity, cells)) for name in sweep.names),
        ]
        for cells in sweep.cell_counts
        for capacity in sweep.capacities
    ]
    columns = [Column(name, "share") for name in sweep.names]
    return Table("Backhaul, as a share of bytes served", ["Cells", "Capacity", *columns], rows)
