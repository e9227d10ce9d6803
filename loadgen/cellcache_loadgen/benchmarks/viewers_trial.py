"""One audience watching through one cache and a slow link, in real time."""

import asyncio
import os
import random
import signal
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import httpx

from cellcache_loadgen.benchmarks.peers import nginx, slow_link
from cellcache_loadgen.benchmarks.peers.slow_link import SlowLink, megabits
from cellcache_loadgen.launch import launch
from cellcache_loadgen.viewers import Arrival, Event, Outcome, PlayerModel, Summary, summarize, titles, watch

Cache = Literal["cellcache", "nginx", "no cache"]

CELLS = 3
ROUND_TRIP = 0.04
CACHED_KBPS = 1200
_SETTLING_SECONDS = 1


@dataclass(frozen=True)
class Case:
    """An audience and its link. The defaults are the headline case."""

    viewers: int = 60
    mbps: float = 10
    titles: int = 20
    cached: int = 6
    """The most popular titles, of which one rendition is in the cache at the start."""
    zipf: float = 1
    live: bool = False
    segments: int = 10
    segment_seconds: int = 4
    arrivals_seconds: float = 20
    seed: int = 1
    half_life: float = PlayerModel.half_life
    events: Callable[["Case", "Stage"], Sequence[Event]] | None = None
    """Gives what happens while they watch."""
    options: Mapping[str, object] = field(default_factory=dict)
    """For `cellcache up`. `--backhaul` is the link's rate unless it is given here."""

    def arrivals(self, entry: str) -> list[Arrival]:
        chance = random.Random(self.seed)
        weights = [1 / rank**self.zipf for rank in range(1, self.titles + 1)]
        chosen = chance.choices(title_names(self.titles), weights, k=self.viewers)
        times = sorted(chance.uniform(0, self.arrivals_seconds) for _ in chosen)
        return [
            Arrival(seconds, entry + titles.playlist_path(titles.LIVE if self.live else title))
            for seconds, title in zip(times, chosen, strict=True)
        ]


class Stage(NamedTuple):
    """What an event can act on."""

    link: SlowLink
    entry: str
    """What viewers put before a title's path."""
    pool: dict[str, Any] | None
    """cellcache's ready file."""


class Trial(NamedTuple):
    summary: Summary
    backhaul_bytes: int
    outcomes: list[Outcome]

    @classmethod
    def of_all(cls, trials: Sequence["Trial"]) -> "Trial":
        """Several seeds as one audience, with the mean backhaul."""
        outcomes = [outcome for trial in trials for outcome in trial.outcomes]
        return cls(
            summarize(outcomes), sum(trial.backhaul_bytes for trial in trials) // len(trials), outcomes
        )


def title_names(count: int) -> list[str]:
    return [f"title-{rank}" for rank in range(1, count + 1)]


def halve_the_link(case: Case, stage: Stage) -> list[Event]:
    return [Event(case.arrivals_seconds, lambda: setattr(stage.link, "rate", megabits(case.mbps / 2)))]


def kill_the_busiest_cell(case: Case, stage: Stage) -> list[Event]:
    if (pool := stage.pool) is None:
        return []

    def kill() -> None:
        cells = httpx.get(f"{pool['controller']['url']}/v1/cells", trust_env=False).json()["cells"]
        busiest = max(cells, key=lambda cell: cell["counters"]["requests"])["id"]
        os.kill(next(cell["pid"] for cell in pool["cells"] if cell["id"] == busiest), signal.SIGKILL)

    return [Event(case.arrivals_seconds, kill)]


def run_trial(case: Case, cache: Cache, origin: str, enough_stalled: int | None = None) -> Trial:
    """Start the cache before the origin at this URL, warm it over a free link, slow the link, and watch."""
    with staged(case, cache, origin) as stage:
        return watch_on(stage, case, enough_stalled)


@contextmanager
def staged(case: Case, cache: Cache, origin: str) -> Iterator[Stage]:
    with ExitStack() as stack:
        link = stack.enter_context(slow_link.running(origin))
        pool, entry = None, link.url
        if cache == "cellcache":
            options: dict[str, Any] = {"cells": CELLS, "backhaul": f"{case.mbps:g}Mbit", **case.options}
            pool = stack.enter_context(launch(origin=link.url, **options))
            entry = f"{pool['controller']['url']}/watch"
        elif cache == "nginx":
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellcache-")))
            entry = stack.enter_context(nginx.cache(folder / "nginx", link.url)).url
        if cache != "no cache" and not case.live:
            _warm(entry, case)
        link.rate, link.round_trip = megabits(case.mbps), ROUND_TRIP
        yield Stage(link, entry, pool)


def watch_on(stage: Stage, case: Case, enough_stalled: int | None = None) -> Trial:
    model = PlayerModel(
        buffer_seconds=5 * case.segment_seconds, half_life=case.half_life, segments=case.segments
    )
    events = case.events(case, stage) if case.events else ()
    before = stage.link.bytes_crossed
    # One who has not had the whole title by the time that it takes to play, and a start, has stalled.
    longest = (case.segments + 1.5) * case.segment_seconds
    outcomes = asyncio.run(watch(case.arrivals(stage.entry), model, events, longest, enough_stalled))
    return Trial(summarize(outcomes), stage.link.bytes_crossed - before, outcomes)


def _warm(entry: str, case: Case) -> None:
    with httpx.Client(follow_redirects=True, trust_env=False, timeout=60) as client:
        for title in title_names(case.cached):
            for path in titles.rendition_paths(title, CACHED_KBPS, case.segments):
                client.get(entry + path).raise_for_status()
    time.sleep(_SETTLING_SECONDS)
