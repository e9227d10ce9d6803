"""Divides the link among titles, and keeps players to their part. Every function is pure.

All playbacks of a title get one ceiling, so they gather on one rendition and each segment crosses the link
once.
"""

import heapq
import math
from collections.abc import Iterable, Sequence

from cellcache.messages import Audience, Rung

USABLE = 0.75
"""The part of the link that is promised to steady playing.

The rest lets players start and fill their buffers.
"""
_USABLE_IN_A_RUSH = 0.45
_CALM_FILLS, _RUSH_FILLS = 2, 5
_NEARLY_FREE = 0.1
"""A rendition counts as held if no more than this part of it has to cross the link."""
_BARGAIN, _RESERVE = 0.05, 0.5
"""A step that costs so small a part of what its viewers then receive may exceed the budget by so much."""
_LOYALTY = 2
"""How much more a rendition is worth to those who play it already, so that ceilings do not flap."""
_CLIMB, _STAY = 1.5, 1.3
"""The throughput, over a rendition's bit rate, at which common players move up to it, and stay on it."""


def budget(capacity: float | None, other_rate: float, fills: float = 0) -> float:
    """The bit/s for video, while viewers have so many fills in progress.

    Plain downloads take what they can get, so they count for at most half. In a rush, players that fill their
    buffers take more than their bit rates, and each fill is too slow for a high rendition: less is promised
    then.
    """
    if capacity is None:
        return math.inf
    rush = min(1, max(0, fills - _CALM_FILLS) / (_RUSH_FILLS - _CALM_FILLS))
    usable = capacity * (USABLE + rush * (_USABLE_IN_A_RUSH - USABLE))
    return max(usable - other_rate, usable / 2)


def merged(audiences: Iterable[Audience]) -> list[Audience]:
    """One audience for each ladder. Cells share their fills, so its cost is the highest, not the sum."""
    found: dict[str, Audience] = {}
    for audience in audiences:
        known = found.setdefault(audience.id, audience)
        if known is not audience and len(known.rungs) == len(audience.rungs):
            rungs = tuple(
                Rung(
                    bitrate=one.bitrate,
                    cost=max(one.cost, other.cost),
                    playbacks=one.playbacks + other.playbacks,
                    playing=one.playing or other.playing,
                )
                for one, other in zip(known.rungs, audience.rungs, strict=True)
            )
            found[audience.id] = Audience(id=known.id, title=known.title, rungs=rungs)
    return list(found.values())


def largest(audiences: Iterable[Audience], count: int) -> tuple[tuple[Audience, ...], float]:
    """The audiences with the most playbacks, and the bit/s that the others take."""
    ranked = sorted(audiences, key=lambda audience: -sum(rung.playbacks for rung in audience.rungs))
    rest = sum(rung.cost for audience in ranked[count:] for rung in audience.rungs if rung.playing)
    return tuple(ranked[:count]), rest


def load(rungs: Sequence[Rung], ceiling: int) -> float:
    """The bit/s that an audience takes under a ceiling. Those who cannot reach it add their own rendition."""
    below = sum(rung.cost for rung in rungs[:ceiling] if rung.playbacks)
    return below + (rungs[ceiling].cost if any(rung.playbacks for rung in rungs[ceiling:]) else 0)


def has_room(audiences: Sequence[Audience], budget: float) -> bool:
    """Whether the link could carry every audience on the dearest rendition that it can use."""
    return sum(max(load(each.rungs, step) for step in range(len(each.rungs))) for each in audiences) <= budget


def ceilings(audiences: Sequence[Audience], budget: float) -> dict[str, int]:
    """Each audience's best rung.

    All start on the rung that takes least from the link. Then, while the budget lasts, the step is taken that
    buys the most quality for a bit/s. Quality is the logarithm of the bit rate, summed over playbacks.
    """
    chosen, reserve = {}, _RESERVE * budget
    for audience in audiences:
        loads = [load(audience.rungs, step) for step in range(len(audience.rungs))]
        chosen[audience.id] = max(step for step, taken in enumerate(loads) if taken == min(loads))
        budget -= min(loads)
    by_id = {audience.id: audience.rungs for audience in audiences}
    steps = [step for name, rungs in by_id.items() for step in _steps(name, rungs, chosen[name])]
    heapq.heapify(steps)
    while steps:
        _, name, start, end, extra = heapq.heappop(steps)
        rungs = by_id[name]
        is_bargain = extra <= _BARGAIN * rungs[end].bitrate * min(
            5, sum(rung.playbacks for rung in rungs[end:])
        )
        if chosen[name] == start and extra <= max(budget + reserve * is_bargain, 0):
            chosen[name], budget = end, budget - extra
            for step in _steps(name, rungs, end):
                heapq.heappush(steps, step)
    return chosen


def _steps(name: str, rungs: Sequence[Rung], start: int) -> Iterable[tuple[float, str, int, int, float]]:
    for end in range(start + 1, len(rungs)):
        extra = load(rungs, end) - load(rungs, start)
        gain = sum(
            rung.playbacks * math.log(rungs[min(top, end)].bitrate / rungs[min(top, start)].bitrate)
            for top, rung in enumerate(rungs)
        )
        loyalty = _LOYALTY if any(rung.playing for rung in rungs[end:]) else 1
        yield -gain * loyalty / max(extra, 1), name, start, end, extra


def offer(rungs: Sequence[Rung], ceiling: int) -> set[int]:
    """The rungs to offer a new playback on a short link.

    They are the ceiling, what is held, and the lowest, for a viewer whose own connection is poor. If the
    ceiling depends on the link it may be lowered later, so one rung about half way down is offered too.
    """
    held = {step for step, rung in enumerate(rungs) if rung.cost <= _NEARLY_FREE * rung.bitrate}
    offered = {0, ceiling} | held
    between = [step for step in range(1, ceiling) if rungs[step].cost < rungs[ceiling].cost]
    if between and ceiling not in held and held.isdisjoint(between):
        middle = math.sqrt(rungs[0].bitrate * rungs[ceiling].bitrate)
        offered.add(min(between, key=lambda step: abs(math.log(rungs[step].bitrate / middle))))
    return offered


def pace(allowed: int, above: int, segment_bits: float, buffered: float) -> float:
    """The bit/s at which a player keeps to the bit rate `allowed`, and does not try the one `above`.

    Whatever it chose, the segment arrives well before its buffer runs out.
    """
    steering = max(_STAY * allowed, min(above, math.sqrt(_CLIMB * allowed * above)))
    return max(steering, segment_bits / max(1.0, 0.6 * buffered))
