"""Many modelled viewers at once, and what they saw in all."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

from cellcache_loadgen.viewers.adaptation import PlayerModel
from cellcache_loadgen.viewers.player import Outcome, Player

_POLL_SECONDS = 0.25


class Arrival(NamedTuple):
    """A viewer who presses play, so many seconds after the start."""

    seconds: float
    url: str


class Event(NamedTuple):
    """Something to do while the audience watches, such as a fault. It runs in a thread, so it may block."""

    seconds: float
    action: Callable[[], object]


class Summary(NamedTuple):
    viewers: int
    without_stall: int
    failed: int
    stalls: int
    stalled_seconds: float
    """For each viewer, on average."""
    mean_kbps: float
    """The mean over viewers of each one's mean bit rate. One who got no segment counts as zero."""
    switches: float
    """For each viewer, on average."""
    startup_p50_seconds: float | None
    startup_p90_seconds: float | None
    """None if more than a tenth never started."""


async def watch(
    arrivals: Sequence[Arrival],
    model: PlayerModel | None = None,
    events: Sequence[Event] = (),
    longest: float | None = None,
    enough_stalled: int | None = None,
    trust: ssl.SSLContext | None = None,
) -> list[Outcome]:
    """Play every arrival, and return their outcomes in order.

    A playback still going `longest` seconds after it began is ended there. The whole run ends early once
    `enough_stalled` viewers have stalled or failed. Events that are not yet due at the end are dropped.
    """
    epoch = time.monotonic()
    players = [Player(arrival.url, model or PlayerModel(), epoch, trust) for arrival in arrivals]

    async def play(player: Player, arrival: Arrival) -> None:
        await asyncio.sleep(arrival.seconds)
        with suppress(TimeoutError):
            await asyncio.wait_for(player.play(), longest)

    async def happen(event: Event) -> None:
        await asyncio.sleep(event.seconds)
        await asyncio.to_thread(event.action)

    async with asyncio.TaskGroup() as group:
        happening = [group.create_task(happen(event)) for event in events]
        playing = {group.create_task(play(*pair)) for pair in zip(players, arrivals, strict=True)}
        while playing:
            _, playing = await asyncio.wait(playing, timeout=_POLL_SECONDS)
            stalled = sum(bool(player.screen.stalls or player.outcome.failure) for player in players)
            if enough_stalled is not None and stalled >= enough_stalled:
                break
        for task in (*happening, *playing):
            task.cancel()
    return [player.outcome for player in players]


def summarize(outcomes: Sequence[Outcome]) -> Summary:
    startups = sorted(math.inf if each.startup_seconds is None else each.startup_seconds for each in outcomes)

    def startup(share: float) -> float | None:
        seconds = startups[math.ceil(share * len(startups)) - 1]
        return round(seconds, 2) if math.isfinite(seconds) else None

    return Summary(
        viewers=len(outcomes),
        without_stall=sum(each.smooth for each in outcomes),
        failed=sum(each.failure is not None for each in outcomes),
        stalls=sum(each.stalls for each in outcomes),
        stalled_seconds=round(fmean(each.stalled_seconds for each in outcomes), 2),
        mean_kbps=round(fmean(fmean(each.bitrates or [0]) for each in outcomes) / 1000),
        switches=round(fmean(each.switches for each in outcomes), 2),
        startup_p50_seconds=startup(0.5),
        startup_p90_seconds=startup(0.9),
    )
