"""Send each playback of a trace to a cell, and keep it there until something moves it."""

from collections.abc import Sequence
from math import isnan

import numpy as np

from cellcache.messages import Position
from cellcache.planning import OutOfRange, Router
from cellcache_loadgen.simulation.viewing import Numbers, playback_starts
from cellcache_loadgen.traces import Trace


class Routing:
    """Routes a trace's rows, in order."""

    def __init__(self, trace: Trace, keys: Sequence[str]) -> None:
        self._trace = trace
        self._users, self._keys = np.array(trace.users, object), np.array(keys, object)
        self._starts = playback_starts(trace, keys)
        self._cells = np.full(len(trace), None, object)
        """Each playback's cell, at the row where it began."""

    def route(self, router: Router, start: int, stop: int) -> tuple[Numbers, list[str]]:
        """The rows from `start` up to `stop` that some cell can serve, and their cells."""
        trace, rows, starts = self._trace, np.arange(start, stop), self._starts[start:stop]
        under_way = set(self._cells[starts[starts < start]].tolist())
        if trace.cell is not None or trace.position is not None or not all(map(router.reaches, under_way)):
            return self._one_by_one(router, rows)
        new = rows[starts == rows]
        users, keys = self._users[trace.user[new]].tolist(), self._keys[trace.object[new]].tolist()
        self._cells[new] = np.array(router.route_all(users, keys), object)
        return rows, self._cells[starts].tolist()

    def _one_by_one(self, router: Router, rows: Numbers) -> tuple[Numbers, list[str]]:
        part, nowhere = self._trace.take(rows), [None] * len(rows)
        users, keys = self._users[part.user].tolist(), self._keys[part.object].tolist()
        stands = (
            nowhere if part.cell is None else [None if n < 0 else part.cells[n] for n in part.cell.tolist()]
        )
        positions: Sequence[Position | None] = (
            nowhere
            if part.position is None
            else [None if isnan(x) or isnan(y) else (x, y) for x, y in part.position.tolist()]
        )
        served, readers = [], []
        columns = rows.tolist(), self._starts[rows].tolist(), users, keys, positions, stands
        for row, playback, user, key, position, at in zip(*columns, strict=True):
            try:
                cell = self._cells[playback]
                if cell is None or not router.reaches(cell, position):
                    cell = self._cells[playback] = router.route(user, key, position, at)
            except OutOfRange:
                continue
            served.append(row)
            readers.append(cell)
        return np.array(served, np.int64), readers
