"""Chen et al.'s figure 4d: how many requests nearby devices can serve, by range and similarity."""

from dataclasses import dataclass

import numpy as np

from cellcache.planning import History, Options
from cellcache.planning.taste.clusters import cluster_users
from cellcache_loadgen.experiments.over_seeds import percent, series
from cellcache_loadgen.findings import Chart, Findings, RunSettings, Series, Table, Value
from cellcache_loadgen.traces import Trace, generate, read_trace

TRACE = "umass-youtube-2007-06-06.dat"
SIDE = 20
"""Metres."""
RANGES = (5.0, 7.5, 10.0, 12.5, 15.0)
VIDEO_SECONDS = 600
SKEW = 0.8
PARTNERS = {"exp": "equation 1", "timed": "equation 2", None: "any neighbour"}
"""Who may help: users of one cluster, by the similarity that made it, or anyone, as real devices do."""


@dataclass(frozen=True)
class Case:
    hours: int
    videos: int
    paper_users: int

    @property
    def name(self) -> str:
        return f"{self.hours} h, top {self.videos}"


CASES = (Case(1, 10, 37), Case(4, 30, 97))


def run(settings: RunSettings) -> Findings:
    path = settings.trace(TRACE)
    trace = read_trace(path) if path else generate(requests=6000, users=600, objects=4000, seed=0)
    source = "UMass YouTube trace" if path else "synthetic trace"
    seeds = settings.seed_range(100)
    charts, figures = [], dict[str, Value]()
    rows: list[list[Value]] = []
    for case in CASES:
        history = busiest(trace, case).history().in_order()
        curves = []
        for similarity, partners in PARTNERS.items():
            settings.progress(f"{case.name}, {partners}")
            labels = _clusters(history, similarity)
            samples = np.array([local_delivery(history, labels, seed) for seed in seeds])
            curves.append(series(partners, RANGES, samples))
            rows.append([case.name, len(history.users), len(history), partners, *map(percent, samples.T)])
            figures[f"ldr_{case.hours}h_{similarity or 'any'}_15m"] = float(samples[:, -1].mean())
        alike = np.zeros(case.paper_users, int)
        samples = np.array([local_delivery(as_dense_as_paper(case, seed), alike, seed) for seed in seeds])
        curves.append(series("synthetic, with the paper's users", RANGES, samples))
        rows.append(
            [f"{case.name}, synthetic", *[case.paper_users] * 2, PARTNERS[None], *map(percent, samples.T)]
        )
        figures[f"ldr_{case.hours}h_synthetic_15m"] = float(samples[:, -1].mean())
        curves.append(Series("Chen et al.: 50% at 15 m", RANGES, [0.5] * len(RANGES), dashed=True))
        curves.append(Series("Chen et al.: at best near 60%", RANGES, [0.6] * len(RANGES), dashed=True))
        note = f"{len(history.users)} users; the paper had {case.paper_users}."
        charts.append(Chart(f"Busiest {case.name}", "Range (m)", "LDR", curves, y_unit="share", note=note))
    return Findings(
        title="Streaming between devices (Chen et al., figure 4d)",
        summary=f"On the busiest hour of the {source}, neighbours within 15 m serve "
        f"{figures['ldr_1h_exp_15m']:.0%} of requests with equation 1's clusters and "
        f"{figures['ldr_1h_timed_15m']:.0%} with equation 2's. The paper reports 50%, and near 60% at best. "
        f"Synthetic viewers as many as the paper's reach {figures['ldr_1h_synthetic_15m']:.0%}.",
        figures=figures,
        tables=[Table("LDR", ["Case", "Users", "Requests", "Partners", *(f"{r:g} m" for r in RANGES)], rows)],
        charts=charts,
        notes=[
            f"Users lie uniformly on {SIDE} × {SIDE} m, which is a Poisson process given their number. "
            f"Each of {len(seeds)} seeds places them anew.",
            f"A request is local if a partner in range asked for that video in the {VIDEO_SECONDS} s before. "
            "A user's repeat of a video still playing is no new request.",
            "As in the paper, clusters come from the requests that are counted, and videos are ranked by "
            "how many users ask for them. The paper's day, 29 January 2008, is not at hand.",
            f"In the synthetic rows, each of the paper's number of users asks once, at a uniform time, for a "
            f"video drawn by Zipf's law with exponent {SKEW}.",
            "The trace is by Zink, Suh, Gu and Kurose (UMass Trace Repository). It has no places."
            if path
            else "This run used a synthetic trace, so it says nothing about real viewers.",
        ],
    )


def busiest(trace: Trace, case: Case) -> Trace:
    """The viewings of the most watched videos in the trace's busiest stretch."""
    trace = trace.take(_new_viewings(trace))
    ends = np.searchsorted(trace.time, trace.time + 3600 * case.hours)
    start = int(np.argmax(ends - np.arange(len(trace))))
    stretch = trace.take(slice(start, ends[start]))
    viewers = np.bincount(np.unique(np.column_stack([stretch.object, stretch.user]), axis=0)[:, 0])
    return stretch.take(np.isin(stretch.object, np.argsort(-viewers, kind="stable")[: case.videos]))


def as_dense_as_paper(case: Case, seed: int) -> History:
    """One request from each of as many users as the paper had. It does not say how many they made."""
    random = np.random.default_rng([seed, case.hours])
    weights = np.arange(1, case.videos + 1) ** -SKEW
    videos = random.choice(case.videos, case.paper_users, p=weights / weights.sum())
    times = np.sort(random.uniform(0, 3600 * case.hours, case.paper_users))
    return History.from_rows(
        (time, f"user-{user}", f"/{video}", None, None, None, None)
        for user, (time, video) in enumerate(zip(times, videos, strict=True))
    )


def local_delivery(history: History, labels: np.ndarray, seed: int) -> list[float]:
    """The LDR at each of `RANGES`, for one placing of the users."""
    user = history.user
    places = np.random.default_rng(seed).uniform(0, SIDE, (len(history.users), 2))[user]
    earlier = np.tri(len(history), k=-1, dtype=bool)
    playing = earlier & (history.time[:, None] - history.time < VIDEO_SECONDS)
    partner = (labels[user][:, None] == labels[user]) & (user[:, None] != user)
    helps = playing & partner & (history.object[:, None] == history.object)
    nearest = np.where(helps, np.linalg.norm(places[:, None] - places, axis=2), np.inf).min(axis=1)
    return [float(np.mean(nearest <= reach)) for reach in RANGES]


def _clusters(history: History, similarity: str | None) -> np.ndarray:
    if similarity is None:
        return np.zeros(len(history.users), int)
    options = Options.model_validate({"similarity": similarity, "cache_seconds": VIDEO_SECONDS})
    return cluster_users(history, options).labels


def _new_viewings(trace: Trace) -> np.ndarray:
    started: dict[tuple[int, int], float] = {}
    rows = []
    for row, (time, *viewing) in enumerate(zip(trace.time, trace.user, trace.object, strict=True)):
        key = viewing[0], viewing[1]
        if time - started.get(key, -np.inf) >= VIDEO_SECONDS:
            started[key] = time
            rows.append(row)
    return np.array(rows)
