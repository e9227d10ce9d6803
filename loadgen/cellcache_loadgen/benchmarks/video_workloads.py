"""The video traces that the backhaul benchmarks play."""

from dataclasses import replace

import numpy as np

from cellcache_loadgen.traces import Trace, generate
from cellcache_loadgen.traces.playbacks import as_segments

_DAY = 86_400


def long_form(playbacks: int, segments: int, **traits: float) -> Trace:
    """A day of two-hour films by Zipf's law, watched to the end. Segments are few and far apart."""
    return generate(
        requests=playbacks,
        objects=max(1, playbacks * 2 // 5),
        users=5 * playbacks,
        taste=0,
        rate=playbacks / _DAY,
        segments=segments,
        segment_seconds=7200 / segments,
        seed=1,
        **traits,
    )


def with_hot_title(views: Trace) -> Trace:
    """As segments, with half of the views moved to the most watched title and stopping where its own do."""
    random, title = np.random.default_rng(0), views.most_asked(1)[0]
    moved = random.random(len(views)) < 0.5
    like = np.where(
        moved, random.choice(np.flatnonzero(views.object == title), len(views)), np.arange(len(views))
    )
    return as_segments(replace(views.take(like), time=views.time, user=views.user))


def distinct_bytes(trace: Trace) -> int:
    """The size of all objects that are asked for."""
    return int(trace.object_sizes()[np.unique(trace.object)].sum())
