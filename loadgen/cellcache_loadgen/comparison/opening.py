"""The top of the report: the backhaul with and without caches, hour by hour, and what to buy."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cellcache_loadgen.comparison import advice, caveats, hardware, words
from cellcache_loadgen.comparison.blocks import Floats
from cellcache_loadgen.comparison.estimate import Estimate
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.recommendation import Choice, recommend
from cellcache_loadgen.comparison.sweep import HASHED, SEPARATE, Point
from cellcache_loadgen.comparison.traffic import HOUR
from cellcache_loadgen.findings import Answer, Chart, Column, Series, Table, Value
from cellcache_loadgen.report.values import decimal_size, megabits
from cellcache_loadgen.traces import Trace

_MOST_CHART_POINTS = 800
_MOST_LISTED_HOURS = 200
_STUB_SECONDS = 300


class _Option(NamedTuple):
    """A row of the opening table."""

    name: str
    point: Point | None
    estimate: Estimate


def summary(comparison: Comparison) -> str:
    """The period, the gigabytes and the busiest hour: with no cache, with cellcache and with nginx."""
    sweep, traffic = comparison.sweep, comparison.sweep.traffic
    none, ours, theirs = (option.estimate for option in _options(comparison)[:3])
    setting, name = words.setting(sweep.base.cells, sweep.base.capacity), words.label(sweep.subject)
    if not sweep.sized:
        return (
            f"With {setting}, {name} would fetch {words.difference(ours.backhaul, theirs.backhaul)} the best "
            f"hashed nginx pool, and {words.difference(ours.backhaul, comparison.backhaul(SEPARATE))} "
            "separate caches."
        )

    def cost(estimate: Estimate, when: str = "") -> str:
        return decimal_size(estimate.backhaul) + f" ({megabits(estimate.peak)}{when})" * sweep.timed

    text = f"With no cache, {decimal_size(traffic.hour_bytes.sum())} would cross the backhaul"
    if sweep.timed:
        text = (
            f"The log covers {words.period(traffic, traffic.first_time)}. {text}, at "
            f"{megabits(traffic.whole_rates.max())} {words.busiest(traffic)}"
        )
    rest = "Of that"
    if traffic.warm_up_rows:
        rest = f"The first {sweep.base.train:.0%} of requests only warm the caches up. Of the remaining "
        rest += decimal_size(none.backhaul)
    fetched, rival = cost(ours, f" {words.busiest(traffic)}"), cost(theirs)
    return f"{text}. {rest}, {name} would fetch {fetched}, and the best hashed nginx pool {rival}."


def answer(comparison: Comparison, trace: Trace) -> Answer:
    """All that stands under the summary."""
    sweep, recommendation = comparison.sweep, recommend(comparison)
    hourly, warnings = sweep.sized and sweep.timed, caveats.warnings(comparison, trace)
    return Answer(
        table=_table(comparison),
        verdict=advice.verdict(comparison, recommendation, doubted=bool(warnings)),
        reasons=advice.reasons(comparison, recommendation),
        warnings=warnings,
        assumptions=caveats.assumptions(comparison),
        chart=_by_hour(comparison) if hourly and not sweep.traffic.short else None,
        details=_full_hours(comparison),
    )


def answer_json(comparison: Comparison) -> dict[str, Any]:
    """The opening, as numbers."""
    sweep, base, traffic = comparison.sweep, comparison.sweep.base, comparison.sweep.traffic
    enough, recommendation = comparison.enough, recommend(comparison)
    keys = ("no_cache", "cellcache", "hashed_pool")
    document: dict[str, Any] = {
        "name": sweep.subject,
        "cells": base.cells,
        "capacity_bytes": base.capacity.in_bytes(base.object_size),
        "saved_vs_separate_caches": comparison.saved(SEPARATE),
        "saved_vs_hashed_pool": comparison.saved(HASHED),
        "enough_capacity_bytes": enough.in_bytes(base.object_size) if enough else None,
        "counted_from": traffic.counted_time if sweep.timed else None,
        "counted_to": traffic.last_time if sweep.timed else None,
        "sample": comparison.sample or 1,
        **{key: _json(comparison, option) for key, option in zip(keys, _options(comparison), strict=False)},
        "recommendation": None,
    }
    if recommendation:
        buy = recommendation.buy
        document["recommendation"] = {
            "choice": recommendation.choice.value,
            "boxes": buy.cells if buy else 0,
            "disk_bytes": hardware.DISKS[buy.capacity] if buy else None,
            "capacity_bytes": buy.capacity.amount if buy else None,
        }
    return document


def _full_hours(comparison: Comparison) -> list[Table]:
    """A table of the hours in which the link would be full with any of the options, if there are any."""
    sweep, options = comparison.sweep, _options(comparison)
    hours = sorted({hour for option in options for hour in comparison.full_hours(option.estimate)})
    if sweep.link is None or not hours:
        return []
    worst = np.max([option.estimate.rates for option in options], axis=0)
    listed = sorted(sorted(hours, key=lambda hour: -worst[hour])[:_MOST_LISTED_HOURS])
    names = [_heading(option, options) for option in options]
    rows: list[list[Value]] = []
    for hour in listed:
        rates = [float(option.estimate.rates[hour]) for option in options]
        full = "; ".join(name for name, rate in zip(names, rates, strict=True) if rate >= sweep.link)
        rows.append([words.moment(sweep.traffic, sweep.traffic.hour_times[hour]), *rates, full])
    columns: list[Column | str] = [Column(name, "rate") for name in names]
    return [
        Table(
            f"Hours in which a link of {megabits(sweep.link)} would be full",
            ["Hour from" + ", UTC" * sweep.traffic.dated, *columns, "Full with"],
            rows,
            f"The {len(listed)} busiest of {len(hours):,}." if len(listed) < len(hours) else "",
        )
    ]


def _options(comparison: Comparison) -> list[_Option]:
    """No cache, cellcache and the hashed pool; then the recommended hardware, where that differs."""
    points = [comparison.point(comparison.sweep.subject), comparison.point(HASHED)]
    if (recommendation := recommend(comparison)) and recommendation.buy:
        if recommendation.choice is not Choice.CELLCACHE:
            points.append(recommendation.pool)
        points.append(recommendation.buy)
    options = [_Option(words.NO_CACHE, None, comparison.no_cache)]
    for point in dict.fromkeys(points):
        name = "one nginx" if (point.name, point.cells) == (HASHED, 1) else words.label(point.name)
        options.append(_Option(name, point, comparison.estimates[point]))
    return options


def _heading(option: _Option, options: list[_Option]) -> str:
    """Its name, and its hardware too if an earlier option has the same name."""
    if option.point is None or next(other for other in options if other.name == option.name) is option:
        return option.name
    return f"{option.name}, {option.point.cells} × {words.amount(option.point.capacity)}"


def _json(comparison: Comparison, option: _Option) -> dict[str, Any]:
    """None stands for what the log cannot tell."""
    sweep, estimate = comparison.sweep, option.estimate
    hourly, full = sweep.sized and sweep.timed, sweep.traffic.hour_times[comparison.full_hours(estimate)]
    return {
        "origin_bytes": estimate.backhaul if sweep.sized else None,
        "origin_bytes_error": round(estimate.error_bytes) if sweep.sized else None,
        "busiest_hour_mbit_per_second": estimate.peak * 8e-6 if hourly else None,
        "full_hours": None if sweep.link is None else full.tolist(),
    }


def _table(comparison: Comparison) -> Table:
    sweep, traffic, options = comparison.sweep, comparison.sweep.traffic, _options(comparison)
    estimates, served = [option.estimate for option in options], traffic.served_bytes
    columns: dict[Column, list[Value]] = {
        Column("Cache"): [option.name for option in options],
        Column("Hardware"): [option.point and words.hardware(option.point) for option in options],
    }
    if sweep.sized:
        columns[Column("Backhaul", "data")] = [each.backhaul for each in estimates]
    columns[Column("Saved", "share")] = [1 - each.backhaul / served if served else None for each in estimates]
    if sweep.sized and sweep.timed:
        heading = "Mean rate" if traffic.short else "Busiest hour"
        columns[Column(heading, "rate")] = [each.peak for each in estimates]
    if sweep.link is not None:
        columns[Column("Hours with the link full")] = [len(comparison.full_hours(each)) for each in estimates]

    title = "After the warm-up" if traffic.warm_up_rows else "From empty caches"
    if sweep.timed:
        title += f": {words.period(traffic, traffic.counted_time)}"
    note = (
        "Backhaul is what crosses your link to the origin. In a hashed nginx pool, each slice of a video is "
        "cached on one box."
    )
    if comparison.sample and sweep.sized:
        note += f" Sampling error: ±{decimal_size(max(each.error_bytes for each in estimates))}"
        if sweep.timed:
            note += f", and ±{megabits(max(each.peak_error for each in estimates))} {words.busiest(traffic)}"
        note += "."
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), note)


def _by_hour(comparison: Comparison) -> Chart:
    sweep, traffic = comparison.sweep, comparison.sweep.traffic
    elapsed = ((traffic.hour_times - traffic.hour_times[0]) // HOUR).astype(np.int64)
    step = 1 + int(elapsed[-1]) // _MOST_CHART_POINTS
    slot = elapsed // step
    hours = np.arange(slot[-1] + 1) * step
    x = (traffic.hour_times[0] + hours * HOUR if traffic.dated else hours).tolist()
    first = int(slot[traffic.first_counted_hour])

    if step == 1 and first < len(x) - 1 and traffic.last_time - traffic.hour_times[-1] < _STUB_SECONDS:
        x.pop()  # A log that ends just past the hour would seem to end in silence.

    def line(name: str, rates: Floats, start: int) -> Series:
        highest = np.zeros(len(hours))
        np.maximum.at(highest, slot, rates)
        return Series(name, x[start:], highest[start : len(x)].tolist())

    series = [line(words.NO_CACHE, traffic.whole_rates, 0)]
    series += [line(option.name, option.estimate.rates, first) for option in _options(comparison)[1:3]]
    series[-1] = replace(series[-1], dashed=True)  # It often lies right on top of cellcache's line.
    if sweep.link is not None:
        series.append(Series("your link", [x[0], x[-1]], [sweep.link] * 2, dashed=True))
    return Chart(
        "Backhaul, hour by hour",
        "Time, UTC" if traffic.dated else "Hours from the start",
        "Mean rate over the hour",
        series,
        x_unit="time" if traffic.dated else "",
        y_unit="rate",
        note=f"Each point is the busiest of {step:,} hours." if step > 1 else "",
        marks=[(x[first], "warm-up ends")] if traffic.warm_up_rows else [],
    )
