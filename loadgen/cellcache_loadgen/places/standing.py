"""Gives a trace's requests the cell that presence puts their user in, as the controller does live."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cellcache.planning.surroundings import Presence
from cellcache_loadgen.traces import Trace


def with_presence(trace: Trace, presence: Sequence[Presence], lasts_seconds: float) -> Trace:
    """A request that names a cell of its own keeps it."""
    if not presence:
        return trace
    reports = defaultdict(list)
    for report in sorted(presence, key=lambda report: report.time):
        reports[report.user].append(report)
    numbers = {name: number for number, name in enumerate(trace.cells)}
    cell = np.full(len(trace), -1, dtype=np.int32) if trace.cell is None else trace.cell.copy()
    rows = np.flatnonzero(cell < 0)
    for row, user, time in zip(
        rows.tolist(), trace.user[rows].tolist(), trace.time[rows].tolist(), strict=True
    ):
        own = reports.get(trace.users[user], [])
        if before := bisect_right(own, time, key=lambda report: report.time):
            since, _, name = own[before - 1]
            if name is not None and time - since <= lasts_seconds:
                cell[row] = numbers.setdefault(name, len(numbers))
    return replace(trace, cell=cell, cells=list(numbers))
