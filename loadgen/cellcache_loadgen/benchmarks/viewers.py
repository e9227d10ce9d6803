"""How many viewers watch without a stall through a slow link: cellcache, nginx, and no cache."""

import multiprocessing
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cellcache_loadgen.benchmarks.peers import origin as origins
from cellcache_loadgen.benchmarks.viewers_trial import (
    CELLS,
    Cache,
    Case,
    Trial,
    halve_the_link,
    kill_the_busiest_cell,
    run_trial,
    title_names,
)
from cellcache_loadgen.findings import Column, Findings, Headline, RunSettings, Table, require_program
from cellcache_loadgen.viewers import titles

HEADLINE, MEASURED, FREE = "favourites cached", "link not given", "free link"
_CASES: dict[str, Mapping[str, Any]] = {
    HEADLINE: {},
    MEASURED: {"options": {"backhaul": None}},
    "empty pool": {"cached": 0},
    "long tail": {"titles": 100, "zipf": 0.8},
    "link halves": {"events": halve_the_link},
    "cell killed": {"events": kill_the_busiest_cell, "options": {"content_steering": True}},
    "live event": {"live": True},
    FREE: {"mbps": 1000, "options": {"backhaul": None}},
}
_SAME_FOR_NGINX = (MEASURED, "cell killed")
"""nginx runs these as it does the headline case: it is told no rate, and has no cell to lose."""
_AUDIENCES = (2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 30, 40, 60, 120, 240)
_SMOOTH = 0.95
_AT_ONCE = 4
_QUICK = Case(viewers=24, mbps=4, titles=8, cached=3, segments=6, segment_seconds=2, arrivals_seconds=6)
_CACHES: tuple[Cache, ...] = ("cellcache", "nginx", "no cache")


class Audience(NamedTuple):
    viewers: int = 0
    mean_kbps: float = 0


def run(settings: RunSettings) -> Findings:
    """Trials wait on their links and need little processor time, so several run at once."""
    require_program("nginx")
    base = _QUICK if settings.quick else Case()
    cases = {name: replace(base, **changes) for name, changes in _CASES.items()}
    if settings.quick:
        cases = {HEADLINE: base}
        settings.left_out.append("the other cases and the largest audience: run without --quick")
    seeds = settings.seed_range(1)
    wanted = [
        (name, cache, seed + 1)
        for name in cases
        for cache in _CACHES[: 3 if name == HEADLINE else 1 if name in _SAME_FOR_NGINX else 2]
        for seed in seeds
    ]
    with tempfile.TemporaryDirectory(prefix="cellcache-") as name:
        media = Path(name, "media")
        most = max(case.titles for case in cases.values())
        titles.write(media, title_names(most), base.segments, base.segment_seconds)
        with (
            titles.live(media, base.segment_seconds),
            origins.running(Path(name), media=media) as origin,
            ProcessPoolExecutor(_AT_ONCE, multiprocessing.get_context("spawn")) as workers,
        ):
            searches = {
                cache: workers.submit(_largest_audience, base, cache, origin.url)
                for cache in (() if settings.quick else _CACHES[1:])
            }
            running = {
                workers.submit(run_trial, replace(cases[case], seed=seed), cache, origin.url): (
                    case,
                    cache,
                    seed,
                )
                for case, cache, seed in wanted
            }
            settings.progress(f"Playing {len(running)} trials in real time, {_AT_ONCE} at once")
            try:
                for done in as_completed(running):
                    seen, (case, cache, _) = done.result().summary, running[done]
                    settings.progress(
                        f"{case}, {cache}: {seen.without_stall} of {seen.viewers} without a stall"
                    )
                if searches:  # Hundreds of viewers do need processor time, so this comes last.
                    settings.progress("Looking for the largest audience")
                    searches = {
                        "cellcache": workers.submit(_largest_audience, base, "cellcache", origin.url),
                        **searches,
                    }
                largest = {cache: search.result() for cache, search in searches.items()}
            finally:
                workers.shutdown(cancel_futures=True)
    return _findings(base, {key: done.result() for done, key in running.items()}, largest)


def _largest_audience(base: Case, cache: Cache, origin: str) -> Audience:
    """By bisection; cellcache's trials cost more, so it starts at the top. Each ends once too many stall."""
    passed, failed, largest = -1, len(_AUDIENCES), Audience()
    while failed - passed > 1:
        step = (passed + failed) // 2 if cache != "cellcache" else failed - 1
        viewers = _AUDIENCES[step]
        may_stall = int(viewers * (1 - _SMOOTH) + 1e-9)
        trial = run_trial(replace(base, viewers=viewers), cache, origin, enough_stalled=may_stall + 1)
        if trial.summary.without_stall >= viewers - may_stall:
            passed, largest = step, Audience(viewers, trial.summary.mean_kbps)
        else:
            failed = step
    return largest


def _findings(
    base: Case, trials: Mapping[tuple[str, Cache, int], Trial], largest: Mapping[Cache, Audience]
) -> Findings:
    pooled: dict[tuple[str, Cache], list[Trial]] = {}
    for (case, cache, _), trial in trials.items():
        pooled.setdefault((case, cache), []).append(trial)
    results = {key: Trial.of_all(each) for key, each in pooled.items()}
    ours, theirs = results[HEADLINE, "cellcache"].summary, results[HEADLINE, "nginx"].summary
    ratios: dict[str, float] = {}
    figures: dict[str, Any] = {
        f"largest_audience_{_slug(cache)}": audience.viewers for cache, audience in largest.items()
    }
    for (case, cache), trial in results.items():
        named = trial.summary._asdict() | {"backhaul_bytes": trial.backhaul_bytes}
        figures |= {f"{_slug(case)}_{_slug(cache)}_{name}": value for name, value in named.items()}
        if cache == "cellcache":
            peer = results[HEADLINE if case in _SAME_FOR_NGINX else case, "nginx"].summary
            # One is added to both, so that a case in which nobody stalls has a ratio.
            ratios[f"{_slug(case)}_stalled_seconds_vs_nginx"] = (peer.stalled_seconds + 1) / (
                trial.summary.stalled_seconds + 1
            )
            ratios[f"{_slug(case)}_bitrate_vs_nginx"] = trial.summary.mean_kbps / max(1, peer.mean_kbps)
    for cache in _CACHES[1:] if largest else ():
        ratios[f"audience_vs_{_slug(cache)}"] = largest["cellcache"].viewers / max(1, largest[cache].viewers)
    return Findings(
        title="Viewers on a slow link",
        summary=f"Through {base.mbps:g} Mbit/s, {ours.without_stall} of {ours.viewers} viewers watched "
        f"without a stall, at {ours.mean_kbps:,} kbit/s. Behind nginx {theirs.without_stall} did, at "
        f"{theirs.mean_kbps:,}.",
        ratios=ratios,
        figures=figures,
        headlines=[
            Headline("Without a stall", ours.without_stall / ours.viewers, "share"),
            Headline("Behind nginx", theirs.without_stall / theirs.viewers, "share"),
        ],
        tables=[_cases_table(results), *_audience_table(largest)],
        notes=_method(base),
    )


def _cases_table(results: Mapping[tuple[str, Cache], Trial]) -> Table:
    columns: list[Column | str] = ["Case", "Cache", "Without a stall", "Stalled s", "kbit/s", "Switches"]
    rows = [
        (
            *(case, cache, f"{seen.without_stall} of {seen.viewers}", seen.stalled_seconds, seen.mean_kbps),
            *(seen.switches, seen.startup_p90_seconds, backhaul),
        )
        for (case, cache), (seen, backhaul, _) in results.items()
    ]
    note = "Stalled seconds and switches are for each viewer, on average. Nine in ten started within Start s."
    return Table("What viewers saw", [*columns, "Start s", Column("Backhaul", "bytes")], rows, note)


def _audience_table(largest: Mapping[Cache, Audience]) -> Sequence[Table]:
    note = f"Of the sizes {', '.join(map(str, _AUDIENCES))}: no larger one was tried."
    title = f"The largest audience of which {_SMOOTH:.0%} do not stall"
    rows = [(cache, *audience) for cache, audience in largest.items()]
    return [Table(title, ["Cache", "Viewers", "kbit/s"], rows, note)] if rows else []


def _method(base: Case) -> list[str]:
    return [
        f"{base.viewers} modelled viewers arrive over {base.arrivals_seconds:g} s and each watch "
        f"{base.segments} segments of {base.segment_seconds} s, choosing among {base.titles} titles by "
        f"Zipf's law. Each title has renditions of {', '.join(map(str, titles.KBPS))} kbit/s, and the top "
        f"{base.cached} are cached at 1200. The link has {base.mbps:g} Mbit/s and 40 ms. cellcache is "
        f"{CELLS} cells, entered through the controller.",
        "A player takes the best rendition under 0.8 of its measured throughput, buffers five segments, "
        "abandons a download that would outlast its buffer, and gives a request up after 8 silent seconds. "
        "One that is still not done when its title should have ended is stopped there.",
        "The long tail has 100 titles and an exponent of 0.8. The link halves, or the busiest cell is "
        "killed, when the last viewer has arrived; that pool runs with --content-steering, and is compared "
        "with an unharmed nginx. The free link has 1 Gbit/s, and cellcache is not told so.",
    ]


def _slug(name: str) -> str:
    return name.replace(" ", "_")
