"""Seeded synthetic traces: skew, taste clusters, drift, flash crowds, mobility, ties and playbacks."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.options import Size
from cellcache_loadgen.traces.playbacks import SEGMENT_SECONDS, SEGMENT_SIZE, as_segments, watched
from cellcache_loadgen.traces.read import read_trace
from cellcache_loadgen.traces.trace import Trace

START = 1_704_067_200.0
"""2024-01-01 UTC, where every workload begins."""
CELL_SPACING = 200.0
"""Metres between neighbouring cells, which stand on a square grid."""
_DRIFT_STEPS = 50

Indices = NDArray[np.int64]


class Workload(BaseModel):
    """What to generate. The same values give the same trace."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    requests: int = Field(
        default=10_000, ge=1, le=10**9, description="How many rows, or with --segments playbacks."
    )
    users: int = Field(default=500, ge=1, le=10**8, description="How many users, all equally busy.")
    objects: int = Field(default=1_000, ge=1, le=10**8, description="How many objects.")
    skew: float = Field(default=0.9, ge=0, le=10, description="The exponent of Zipf's law of popularity.")
    clusters: int = Field(
        default=6, ge=1, le=10**4, description="Tastes: each ranks the objects its own way."
    )
    taste: float = Field(
        default=0.7,
        ge=0,
        le=1,
        description="The share of requests that follow taste, not the common ranking.",
    )
    drift: float = Field(
        default=0,
        ge=0,
        le=_DRIFT_STEPS,
        description="How often an object trades ranks, over the whole trace.",
    )
    crowds: int = Field(default=0, ge=0, le=1000, description="Flash crowds, each for a new object.")
    crowd_share: float = Field(
        default=0.5, ge=0, le=1, description="The share of requests that a crowd takes."
    )
    crowd_length: float = Field(default=0.1, gt=0, le=1, description="The share of the trace that it lasts.")
    cells: int = Field(default=0, ge=0, le=10**6, description="Cells on a grid, among which users move.")
    mobility: float = Field(
        default=0.2,
        ge=0,
        le=1,
        description="The chance of a step to the next cell between a user's requests.",
    )
    ties: int = Field(default=0, ge=0, le=1000, description="Ties that each user makes, within the cluster.")
    influence: float = Field(
        default=0.2, ge=0, le=1, description="The chance of asking for what a friend asked for last."
    )
    size: Size | None = Field(default=None, ge=1, le=2**40, description="The median object size, if any.")
    size_spread: float = Field(
        default=0, ge=0, le=4, description="The standard deviation of the size's logarithm."
    )
    rate: float = Field(default=100, ge=1e-6, description="Requests a second, as a Poisson process.")
    segments: int = Field(
        default=0,
        ge=0,
        le=10**6,
        description="Make each object a title of so many segments, played in order.",
    )
    segment_size: Size = Field(default=SEGMENT_SIZE, ge=1, le=2**30, description="The size of a segment.")
    segment_seconds: float = Field(
        default=SEGMENT_SECONDS, gt=0, le=3600, description="The time between a viewer's segments."
    )
    leave: float = Field(
        default=0, ge=0, le=1, description="The chance that a viewer leaves after a segment."
    )
    starts: Path | None = Field(
        default=None,
        description="A trace whose rows say who starts which title when. Without --segments, its objects are "
        "cut into segments and each view plays the bytes that it was sent.",
    )
    seed: int = Field(default=0, ge=0, description="The same seed gives the same trace.")


def generate(**settings: Any) -> Trace:
    """Make a trace. The settings are the fields of `Workload`."""
    try:
        workload = Workload(**settings)
    except ValidationError as error:
        fault = error.errors()[0]
        option = str(fault["loc"][0]).replace("_", "-")
        raise TraceError(f"--{option} is {fault['input']}: {fault['msg'].lower()}") from None
    if workload.leave and not workload.segments:
        raise TraceError("--leave needs titles to leave; pass --segments, such as 900")
    if workload.size is not None and workload.segments:
        raise TraceError("--size does not go with --segments; a title's size follows from --segment-size")
    # A stream for each aspect, so that turning one on leaves the others as they were.
    *aspects, leaving = np.random.default_rng(workload.seed).spawn(8)
    views = read_trace(workload.starts) if workload.starts else _views(workload, aspects)
    if workload.segments:
        views = watched(views, workload.segments, workload.segment_size, workload.leave, leaving)
    elif not workload.starts:
        return views
    elif views.sizes is None:
        raise TraceError(f"{workload.starts} has no sizes to cut into segments; pass --segments, such as 900")
    return as_segments(views, workload.segment_size, workload.segment_seconds)


def _views(workload: Workload, aspects: list[np.random.Generator]) -> Trace:
    clock, people, tastes, crowds, places, friends, sizes = aspects
    user = people.integers(workload.users, size=workload.requests)
    cluster = user % workload.clusters
    chosen = _choose(workload, cluster, tastes)
    ties = _ties(workload, friends)
    if ties:
        _follow_friends(workload, user, chosen, ties, friends)
    _gather_crowds(workload, chosen, crowds)
    cell, position = _wander(workload, user, places) if workload.cells else (None, None)

    objects = [f"video-{n}" for n in range(workload.objects)] + [f"crowd-{n}" for n in range(workload.crowds)]
    return Trace(
        time=np.round(START + np.cumsum(clock.exponential(1 / workload.rate, workload.requests)), 6),
        user=user.astype(np.int32),
        object=chosen.astype(np.int32),
        users=[f"user-{n}" for n in range(workload.users)],
        objects=objects,
        sizes=_sizes(workload, len(objects), sizes),
        cell=cell,
        cells=[f"cell-{n + 1}" for n in range(workload.cells)],
        position=position,
        type=cluster.astype(np.int32) if workload.cells else None,
        types=[f"type-{n}" for n in range(workload.clusters)] if workload.cells else (),
        ties=[(f"user-{a}", f"user-{b}", strength) for a, b, strength in ties],
        formats=("generated",),
    )


def _choose(workload: Workload, cluster: Indices, random: np.random.Generator) -> Indices:
    weights = np.cumsum(np.arange(1, workload.objects + 1, dtype=float) ** -workload.skew)
    chosen = np.searchsorted(weights, random.random(workload.requests) * weights[-1])
    by_taste = random.random(workload.requests) < workload.taste
    for number in range(min(workload.clusters, workload.users)):
        rows = by_taste & (cluster == number)
        chosen[rows] = random.permutation(workload.objects)[chosen[rows]]
    if workload.drift:
        standing = np.arange(workload.objects)
        for step in np.array_split(chosen, _DRIFT_STEPS):
            step[:] = standing[step]
            moved = np.flatnonzero(random.random(workload.objects) < workload.drift / _DRIFT_STEPS)
            standing[moved] = standing[random.permutation(moved)]
    return chosen


def _gather_crowds(workload: Workload, chosen: Indices, random: np.random.Generator) -> None:
    length = max(1, round(workload.crowd_length * workload.requests))
    for number in range(workload.crowds):
        start = (workload.requests - length) * (number + 1) // (workload.crowds + 1)
        during = chosen[start : start + length]
        during[random.random(length) < workload.crowd_share] = workload.objects + number


def _ties(workload: Workload, random: np.random.Generator) -> list[tuple[int, int, float]]:
    """Ties run both ways, each way with its own strength."""
    pairs: set[tuple[int, int]] = set()
    for user in range(workload.users if workload.ties else 0):
        alike = range(user % workload.clusters, workload.users, workload.clusters)
        named = [
            alike[n] for n in random.choice(len(alike), min(workload.ties + 1, len(alike)), replace=False)
        ]
        for friend in [other for other in named if other != user][: workload.ties]:
            pairs |= {(user, friend), (friend, user)}
    return [(a, b, round(random.uniform(0.1, 1), 3)) for a, b in sorted(pairs)]


def _follow_friends(
    workload: Workload,
    user: Indices,
    chosen: Indices,
    ties: list[tuple[int, int, float]],
    random: np.random.Generator,
) -> None:
    friends: dict[int, list[int]] = {}
    for a, b, _ in ties:
        friends.setdefault(a, []).append(b)
    follows = random.random(workload.requests) < workload.influence
    picks = random.integers(2**31, size=workload.requests)
    last: dict[int, int] = {}
    for row, who in enumerate(user.tolist()):
        if follows[row] and (named := friends.get(who)):
            chosen[row] = last.get(named[picks[row] % len(named)], chosen[row])
        last[who] = chosen[row]


def _wander(
    workload: Workload, user: Indices, random: np.random.Generator
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """A random walk of each user over the grid. A step off the grid is not taken."""
    side = math.ceil(math.sqrt(workload.cells))
    standing = random.integers(workload.cells, size=workload.users).tolist()
    cell = np.empty(workload.requests, dtype=np.int32)
    steps = random.choice([-1, 1, -side, side], size=workload.requests)
    steps[random.random(workload.requests) >= workload.mobility] = 0
    for row, (who, step) in enumerate(zip(user.tolist(), steps.tolist(), strict=True)):
        here, there = standing[who], standing[who] + step
        if 0 <= there < workload.cells and (abs(step) == side or here // side == there // side):
            standing[who] = there
        cell[row] = standing[who]
    centres = np.column_stack((cell % side, cell // side))
    return cell, np.round((centres + random.uniform(-0.5, 0.5, centres.shape)) * CELL_SPACING, 1)


def _sizes(workload: Workload, count: int, random: np.random.Generator) -> Indices | None:
    if workload.size is None:
        return None
    sizes = workload.size * np.exp(random.normal(0, workload.size_spread, count))
    return np.clip(np.round(sizes), 1, 2**40).astype(np.int64)
