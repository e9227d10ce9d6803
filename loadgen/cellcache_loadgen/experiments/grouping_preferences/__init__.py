"""Chen, Yen, Lin and Wang's Figure 5: backhaul with users clustered by preference and cells in groups."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from cellcache.planning import Options
from cellcache_loadgen.experiments.grouping_preferences.replanning import replanning
from cellcache_loadgen.experiments.grouping_preferences.table_one import table_one_trace
from cellcache_loadgen.experiments.grouping_preferences.trial import (
    SIZES,
    Trial,
    Variant,
    only_asked,
    run_trial,
)
from cellcache_loadgen.experiments.over_seeds import percent, series
from cellcache_loadgen.findings import Chart, Column, Findings, RunSettings, Series, Table, Value
from cellcache_loadgen.traces import Trace, read_trace

REAL_TRACE = "movietweetings-fortnight.csv"
_SEEDS = 3

RANDOM, RANDOM_GROUPS, CLUSTERED, BOTH = "random", "random, groups", "exp", "exp, groups"
FREE = "exp, groups, redundancy free"
CURVES = {
    RANDOM: Variant("random"),
    RANDOM_GROUPS: Variant("random", Options(cooperate=True)),
    CLUSTERED: Variant("preference", Options(cooperate=False)),
    BOTH: Variant("preference"),
    "timed": Variant("preference", Options(similarity="timed", cooperate=False)),
    "timed, groups": Variant("preference", Options(similarity="timed")),
    "cosine": Variant("preference", Options(similarity="cosine", cooperate=False)),
    "cosine, groups": Variant("preference", Options(similarity="cosine")),
    FREE: Variant("preference", free_redundancy=True),
}
MAIN = {name: CURVES[name] for name in (RANDOM, RANDOM_GROUPS, CLUSTERED, BOTH, FREE)}
VARIATIONS = {
    "random, LFU": Variant("random", Options(policy="lfu")),
    "exp, blind": Variant("preference", Options(cooperate=False, see_request=False)),
    "exp, groups, blind": Variant("preference", Options(see_request=False)),
    "exp, groups, LRU": Variant("preference", Options(policy="lru")),
    "exp, groups, threshold 0.15": Variant("preference", Options(group_threshold=0.15)),
    "exp, groups, no reassignment": Variant("preference", Options(reassignments=0)),
    "exp, groups, 100 reassignments": Variant("preference", Options(reassignments=100)),
    "hash": Variant("hash"),
}
PAPER = {
    (10, "trained"): {3: (0.38, 0.10), 1: (0.64, 0.33)},
    (10, "all"): {3: (0.62, 0.19), 1: (0.77, 0.53)},
    (30, "trained"): {},
    (30, "all"): {3: (0.64, 0.33)},
}
"""By top objects, users and videos a cell: the GDR of random cells, and of the paper's method."""


@dataclass(frozen=True)
class _Setting:
    """One trace cut to its top objects, and each variant's trials on it."""

    source: str
    top: int
    trials: Mapping[str, Sequence[Trial]]

    def __str__(self) -> str:
        return f"{self.source}, top {self.top}"

    def gdrs(self, variant: str, users: str = "all", videos: int = 3) -> list[float]:
        return [
            (t.all_users if users == "all" else t.trained_users)[videos].gdr for t in self.trials[variant]
        ]

    def gdr(self, variant: str, users: str = "all", videos: int = 3) -> float:
        return fmean(self.gdrs(variant, users, videos))


def run(settings: RunSettings) -> Findings:
    measured, variants = [], MAIN if settings.quick else CURVES | VARIATIONS
    replans = []
    if path := settings.trace(REAL_TRACE):
        trace = read_trace(path)
        measured.append(_measure("MovieTweetings", 10, lambda seed: trace, variants, settings))
        measured.append(_measure("MovieTweetings", 30, lambda seed: trace, MAIN, settings))
        replans.append(replanning(trace, settings.seed_range(_SEEDS)))
    measured.append(_measure("Table 1 stand-in", 10, table_one_trace, MAIN if path else variants, settings))
    first = measured[0]
    random, both = first.gdr(RANDOM), first.gdr(BOTH)
    return Findings(
        title="Cooperative caching by grouping preferences",
        summary=(
            f"On {first}, with three videos a cell, GDR goes from {random:.1%} with random cells to "
            f"{both:.1%} with clusters and groups, redundancy counted; the paper has 62% and 19%. Clusters "
            f"alone give {first.gdr(CLUSTERED):.1%} and groups alone {first.gdr(RANDOM_GROUPS):.1%}."
        ),
        figures={"random_gdr": random, "preference_gdr": both, "share_of_random_gdr": both / random},
        tables=[_beside_paper(measured), *map(_variants, measured), _clusters(measured), *replans],
        charts=[chart for setting in measured for chart in _charts(setting)],
        notes=[
            "Nine cells and videos of one size. Half of the rows make the plan and warm the caches.",
            f"Each figure is the mean over {len(first.trials[BOTH])} seeds; spreads are standard deviations.",
            "The paper's own trace is not at hand. The stand-in deals the requests of its Table 1(a) to "
            "users at random, in each of two weeks, so it has no locality in time.",
            "MovieTweetings (Dooms, De Pessemier and Martens) holds ratings; each stands for a view.",
        ],
    )


def _measure(
    source: str,
    top: int,
    trace_for: Callable[[int], Trace],
    variants: Mapping[str, Variant],
    settings: RunSettings,
) -> _Setting:
    settings.progress(f"{source}, top {top}")
    weeks = {seed: only_asked(trace_for(seed), top) for seed in settings.seed_range(_SEEDS)}
    trials = {
        name: [run_trial(*halves, variant, seed) for seed, halves in weeks.items()]
        for name, variant in variants.items()
    }
    return _Setting(source, top, trials)


def _beside_paper(measured: Sequence[_Setting]) -> Table:
    shares = ["Paper, random", "Paper, method", "Random", "Method", "Method, redundancy free"]
    rows: list[list[Value]] = [
        [
            str(setting),
            users,
            videos,
            *paper,
            *(setting.gdr(name, users, videos) for name in (RANDOM, BOTH, FREE)),
        ]
        for setting in measured
        for users in ("trained", "all")
        for videos, paper in PAPER[setting.top, users].items()
    ]
    columns: list[Column | str] = [
        "Requests",
        "Users",
        "Videos a cell",
        *(Column(name, "share") for name in shares),
    ]
    return Table("GDR beside the paper's", columns, rows)


def _variants(setting: _Setting) -> Table:
    rows: list[list[Value]] = [
        [
            name,
            *(percent(setting.gdrs(name, videos=videos)) for videos in SIZES),
            percent(setting.gdrs(name, "trained")),
            fmean(trial.all_users[3].peer_share for trial in trials),
            _imbalance(trials),
        ]
        for name, trials in setting.trials.items()
    ]
    columns: list[Column | str] = ["Variant", "GDR, 1 video", "2 videos", "3 videos", "Trained users"]
    columns += [Column("Peer ÷ served", "share"), Column("Load imbalance", "ratio")]
    return Table(str(setting), columns, rows, note="The last three columns are for three videos a cell.")


def _clusters(measured: Sequence[_Setting]) -> Table:
    rows: list[list[Value]] = []
    for setting in measured:
        plans = [trial.plan for trial in setting.trials[BOTH]]
        means = [fmean(plan.figures[name] for plan in plans) for name in ("clusters", "modularity")]
        rows.append(
            [str(setting), len(plans[0].assignments), *means, fmean(len(plan.groups) for plan in plans)]
        )
    columns: list[Column | str] = ["Requests", "Training users", "Clusters", "Modularity", "Groups"]
    return Table("Clusters", columns, rows, note="The paper has 925 users in 10 clusters.")


def _charts(setting: _Setting) -> Iterator[Chart]:
    for users in ("trained", "all"):
        curves = [
            series(name, SIZES, np.transpose([setting.gdrs(name, users, videos) for videos in SIZES]))
            for name in CURVES
            if name in setting.trials
        ]
        if paper := sorted(PAPER[setting.top, users].items()):
            sizes = [videos for videos, _ in paper]
            for column, name in enumerate(["paper, random", "paper, method"]):
                curves.append(Series(name, sizes, [gdrs[column] for _, gdrs in paper], dashed=True))
        yield Chart(f"{setting}, {users} users", "Videos a cell", "GDR", curves, y_unit="share")
    if setting.top == 10:
        names = [RANDOM, RANDOM_GROUPS, CLUSTERED, BOTH]
        bars = Series("three videos a cell", names, [_imbalance(setting.trials[name]) for name in names])
        yield Chart(f"{setting}, load", "", "Busiest cell ÷ mean", [bars], kind="bars", y_unit="ratio")


def _imbalance(trials: Sequence[Trial]) -> float:
    return fmean(trial.all_users[3].load_imbalance for trial in trials)
