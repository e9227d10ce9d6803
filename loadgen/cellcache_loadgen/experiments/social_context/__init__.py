"""Liu, Sun and Zhang's figures 2 to 4, a sweep of the threshold σ, and their method in a real school."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from cellcache.planning.context.crowd import Floats
from cellcache.planning.context.learner import HyperType
from cellcache_loadgen.experiments.over_seeds import percent, series, spread
from cellcache_loadgen.experiments.social_context import world
from cellcache_loadgen.experiments.social_context.contest import EPSILON, Score, contest
from cellcache_loadgen.experiments.social_context.school import School
from cellcache_loadgen.findings import Chart, Findings, Headline, RunSettings, Series, Table, Value

SLOTS, ROOM = 6000, 40
"""The paper's table 1."""
SIGMA = 0.5
SIGMAS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)
_PAIR: dict[str, HyperType | None] = {"CCSB": "nearest", "PMAC": None}
_PAPER = {"CCSB": "over 40%", "PMAC": "about 30%"}

Runs = list[dict[str, Score]]
"""Every scheme's score, for each seed."""


def run(settings: RunSettings) -> Findings:
    seeds = settings.seed_range(3)
    slots = 200 if settings.quick else SLOTS

    def play(slots: int, sigma: float, skewed: bool) -> Runs:
        settings.progress(f"{slots} slots, σ = {sigma}, {'skewed' if skewed else 'uniform'} habits")
        rngs = map(np.random.default_rng, seeds)
        return [contest(world.simulate_world(slots, sigma, skewed, rng), ROOM, _PAIR, rng) for rng in rngs]

    skewed, uniform = play(slots, SIGMA, True), play(slots // 3, SIGMA, False)
    swept = [play(slots // 6, sigma, True) for sigma in SIGMAS]
    ours, blind = fmean(_offloaded(skewed, "CCSB")), fmean(_offloaded(skewed, "PMAC"))
    schemes = [
        [
            name,
            _PAPER.get(name, ""),
            *map(percent, (_offloaded(skewed, name), _net(skewed, name), _offloaded(uniform, name))),
        ]
        for name in skewed[0]
    ]
    schemes.append(["CCSB ÷ PMAC", "over 1.3×", _gain(skewed), "", _gain(uniform)])
    by_sigma: list[list[Value]] = [
        [sigma, percent(_offloaded(runs, "CCSB")), percent(_offloaded(runs, "PMAC")), _gain(runs)]
        for sigma, runs in zip(SIGMAS, swept, strict=True)
    ]
    return Findings(
        title="Context-aware caching with social behaviour (Liu et al.)",
        summary=f"Where users obey the paper's model, its scheme offloads {ours:.0%} of requests and PMAC "
        f"{blind:.0%}; the paper reports over 40% and about 30%. It counts no preloads, of which the scheme "
        f"makes {ours - np.mean(_net(skewed, 'CCSB')):.2f} for each request.",
        headlines=[
            Headline("Offloaded by CCSB", ours, "share"),
            Headline("Offloaded by PMAC", blind, "share"),
        ],
        figures={f"{name.lower()}_offloaded": fmean(_offloaded(skewed, name)) for name in skewed[0]},
        tables=[
            Table(
                "Requests offloaded", ["Scheme", "Paper", "Ours", "Less preloads", "Uniform habits"], schemes
            ),
            Table(
                "By threshold", ["Lowest σ", "CCSB", "PMAC", "CCSB ÷ PMAC"], by_sigma, f"{slots // 6} slots."
            ),
            *_school(settings, seeds),
        ],
        charts=[*_figures(skewed, slots), _sweep_chart(swept)],
        notes=[
            "CCSB is the paper's scheme. PMAC is the same learner, blind to groups. MPC holds the most "
            f"popular objects. {world.CELLS} cells of {ROOM} objects, {world.USERS} users, {world.OBJECTS} "
            f"objects, {world.TYPES} types and {slots:,} slots.",
            f"The paper gives neither σ nor its distributions. Here each type has a Zipf {world.ZIPF} "
            f"preference in an order of its own, Dirichlet {world.MOBILITY_CONCENTRATION} mobility, and 0.5 "
            f"to 1.5 requests a slot. Ties are uniform, cells' thresholds run from {SIGMA} to 1, and ε is "
            f"{EPSILON} ÷ √slots. Uniform habits draw P and Q evenly, as in the paper's one example, for "
            f"{slots // 3:,} slots.",
            f"Means ± one standard deviation over {len(seeds)} seeds.",
        ],
    )


def _offloaded(runs: Runs, name: str) -> list[float]:
    return [scores[name].offloaded for scores in runs]


def _net(runs: Runs, name: str) -> list[float]:
    return [scores[name].net for scores in runs]


def _gain(runs: Runs) -> str:
    return spread(np.divide(_offloaded(runs, "CCSB"), _offloaded(runs, "PMAC")), unit="×", digits=2)


def _figures(runs: Runs, slots: int) -> list[Chart]:
    def lines(x: Sequence[float], y: Callable[[Score], Floats]) -> list[Series]:
        return [series(name, x, [y(scores[name]) for scores in runs], name == "Oracle") for name in runs[0]]

    ends = np.linspace(0, slots, 21, dtype=int)[1:]
    rooms = np.linspace(0, world.OBJECTS, 11, dtype=int)
    totals = lines(ends.tolist(), lambda score: score.hits.cumsum()[ends - 1])
    ratios = lines(ends.tolist(), lambda score: (score.hits.cumsum() / score.requests.cumsum())[ends - 1])
    by_room = lines((rooms / world.OBJECTS).tolist(), lambda score: score.by_capacity[rooms])
    paper = [
        Series("Paper: CCSB", [0.2], [0.4], dashed=True),
        Series("Paper: PMAC", [0.2], [0.3], dashed=True),
    ]
    return [
        Chart("Figure 2: requests offloaded so far", "Slot", "Requests", totals),
        Chart("Figure 3: offloading ratio", "Slot", "Offloaded", ratios, y_unit="share"),
        Chart(
            "Figure 4: capacity",
            "Share of the catalogue in a cell",
            "Offloaded",
            by_room + paper,
            y_unit="share",
        ),
    ]


def _sweep_chart(swept: list[Runs]) -> Chart:
    lines = [
        series(name, SIGMAS, np.transpose([_offloaded(runs, name) for runs in swept]), name == "Oracle")
        for name in swept[0][0]
    ]
    return Chart("The threshold σ", "Lowest σ among the cells", "Offloaded", lines, y_unit="share")


def _school(settings: RunSettings, seeds: range) -> list[Table]:
    contacts = settings.trace("highschool-contacts.txt.gz")
    friendships = settings.trace("highschool-friendships.txt.gz")
    views = settings.trace("movietweetings.csv")
    if not (contacts and friendships and views):
        return []
    settings.progress("The school")
    school = School.read(contacts, friendships, views)
    if settings.quick:
        school = replace(school, cell=school.cell[:30])
    rows = []
    for label, together in (("Each by their own taste", False), ("Friends share tastes", True)):
        rngs = map(np.random.default_rng, seeds)
        runs = [contest(school.days(together, rng), ROOM, {"CCSB": "mix", "PMAC": None}, rng) for rng in rngs]
        rows.append([label, *(percent(_offloaded(runs, name)) for name in runs[0]), _gain(runs)])
    note = (
        f"Contacts and friendships of {school.cell.shape[1]} pupils (Mastrandrea, Fournet and Barrat, "
        "SocioPatterns), with a cell for each class. No data set has views too, so each pupil draws requests "
        "from the films of one MovieTweetings user. Groups mix their members' types."
    )
    columns = ["Pupils choose", "CCSB", "PMAC", "MPC", "Random", "CCSB ÷ PMAC"]
    return [Table("Requests offloaded in a school", columns, rows, note)]
