"""What one process is to send."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from cellcache.messages import MAX_USER
from cellcache_loadgen.replay.addresses import Addresses
from cellcache_loadgen.simulation.viewing import playback_starts
from cellcache_loadgen.traces import Trace

_BATCH_ROWS = 1024
NO_PLAYBACK = -1


Span = tuple[int, int]
"""The start and stop of a part of an object, as in a slice."""


class Line(NamedTuple):
    """One request."""

    due: float
    """Seconds from the start, in an open loop."""
    path: str
    query: str
    """Who asks and from where, for a controller."""
    span: Span | None = None
    """The part to ask for, or None for the whole object."""
    playback: int = NO_PLAYBACK
    """Requests with the same number go to one cell, and only the first asks the controller."""


@dataclass(frozen=True, kw_only=True)
class Script:
    """Rows of a trace, with where and how to send them."""

    trace: Trace
    paths: Sequence[str]
    """For each of the trace's objects."""
    addresses: Addresses
    cells: Mapping[str, str]
    """Cell ids by URL, as far as they are known beforehand."""
    concurrency: int
    timeout: float
    due: NDArray[np.float64] | None = None
    """When to send each row. Without it the loop is closed."""
    playbacks: NDArray[np.int64] | None = None
    """For each row, its `Line.playback`."""
    duration: float | None = None
    retries: int = 0
    peer_network: bool = False
    reported: bool = True
    """Whether the cells should add these requests to the planner's history."""
    outlive_controller: bool = False

    def shares(self, count: int) -> list["Script"]:
        """Deal the rows and the concurrency among at most `count` processes."""
        count = min(count, self.concurrency, len(self.trace))
        turns = np.arange(len(self.trace))
        if self.playbacks is not None:  # a playback stays with one process, which knows its cell
            turns = np.where(self.playbacks == NO_PLAYBACK, turns, self.playbacks)
            turns = np.unique(turns, return_inverse=True)[1]
            count = min(count, int(turns.max(initial=0)) + 1)
        hands = [np.flatnonzero(turns % count == index) for index in range(count)]
        return [
            replace(
                self,
                trace=self.trace.take(rows),
                due=None if self.due is None else self.due[rows],
                playbacks=None if self.playbacks is None else self.playbacks[rows],
                concurrency=len(range(index, self.concurrency, count)),
            )
            for index, rows in enumerate(hands)
        ]

    def lines(self) -> Iterator[Line]:
        for start in range(0, len(self.trace), _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            batch = self.trace.take(rows)
            due = [0.0] * len(batch) if self.due is None else self.due[rows].tolist()
            queries = _queries(batch) if self.addresses.controller else [""] * len(batch)
            paths = map(self.paths.__getitem__, batch.object.tolist())
            playbacks = (
                [NO_PLAYBACK] * len(batch) if self.playbacks is None else self.playbacks[rows].tolist()
            )
            yield from map(Line, due, paths, queries, _spans(batch), playbacks)


def number_playbacks(trace: Trace, keys: Sequence[str]) -> NDArray[np.int64]:
    """The playbacks that the simulator sees in a trace, but for those of one request."""
    starts = playback_starts(trace, keys)
    return np.where(np.bincount(starts)[starts] > 1, starts, NO_PLAYBACK)


def user_id(trace: Trace, user: int) -> str:
    """A user's name, or its number where the name is longer than a controller takes."""
    name = trace.users[user]
    return name if len(name) <= MAX_USER else f"user#{user}"


def _spans(batch: Trace) -> list[Span | None]:
    if batch.range_start is None or batch.sizes is None:
        return [None] * len(batch)
    starts, stops = batch.spans()
    rows = zip(starts.tolist(), stops.tolist(), batch.sizes[batch.object].tolist(), strict=True)
    return [None if stop - start == size else (start, stop) for start, stop, size in rows]


def _queries(batch: Trace) -> list[str]:
    queries = [f"user={quote(user_id(batch, user), safe='')}" for user in batch.user.tolist()]
    for row, cell in enumerate([] if batch.cell is None else batch.cell.tolist()):
        if cell >= 0 and is_cell_id(batch.cells[cell]):
            queries[row] += f"&cellcache-cell={batch.cells[cell]}"
    for row, (x, y) in enumerate([] if batch.position is None else batch.position.tolist()):
        if not math.isnan(x + y):
            queries[row] += f"&cellcache-x={x:.3f}&cellcache-y={y:.3f}"
    return queries


def is_cell_id(name: str) -> bool:
    """A trace's `cell` column may hold names that no cell can have."""
    return re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name) is not None
