"""Which of a trace's requests continue an earlier one: in the same playback, or in the same block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.placement.titles import title_part
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.traces import Trace

PAUSE_SECONDS = 300.0
"""A viewer who asks for nothing of a title for longer starts a new playback."""
BLOCK_SECONDS = 30.0
"""How long a cell holds a block for the viewer who is in it, stored or not."""

Numbers = NDArray[np.int64]


class Spans(NamedTuple):
    """For each of some requests: the bytes sent, and the blocks that a cell has to read for them."""

    sent: Numbers
    first_block: Numbers
    blocks: Numbers

    def take(self, rows: slice | NDArray[Any]) -> "Spans":
        return Spans(*(column[rows] for column in self))


def spans_of(trace: Trace, default_size: int) -> Spans | None:
    """None if every request reads its whole object.

    A request leaves out a block at either end that its viewer is already in.
    """
    if trace.range_start is None:
        return None
    start, stop = trace.spans(default_size)
    first, last = start // BLOCK_SIZE, (stop - 1) // BLOCK_SIZE
    rows = np.flatnonzero(stop > start)
    longer = rows[last[rows] > first[rows]]
    ends, blocks = np.concatenate((rows, longer)), np.concatenate((first[rows], last[longer]))
    block_stop = np.minimum((blocks + 1) * BLOCK_SIZE, trace.object_sizes(default_size)[trace.object[ends]])
    partial = (start[ends] > blocks * BLOCK_SIZE) | (stop[ends] < block_stop)
    # A log that names nobody cannot tell viewers apart. Its made-up users would each fetch the block.
    viewers = np.minimum(trace.user[ends], len(trace.users) - trace.stand_ins)
    before = _previous(trace.time[ends], BLOCK_SECONDS, ends, blocks, trace.object[ends], viewers)
    held = (before >= 0) & (partial | partial[before])
    first[rows[held[: len(rows)]]] += 1
    last[longer[held[len(rows) :]]] -= 1
    return Spans(stop - start, first, np.maximum(0, last + 1 - first))


def playback_starts(trace: Trace, keys: Sequence[str]) -> Numbers:
    """For each row, the row at which its playback began. A player asks the controller only there.

    A request for a whole file is a playback of its own. So is one whose user is not known.
    """
    numbers: dict[str, int] = {}
    parts = list(map(title_part, keys))
    title = np.array([numbers.setdefault(part.title, len(numbers)) for part in parts], np.int32)
    is_part = np.array([bool(part.rendition) for part in parts], bool)[trace.object]
    if trace.range_start is not None:
        is_part |= trace.sent() < trace.object_sizes()[trace.object]
    starts = np.arange(len(trace))
    rows = np.flatnonzero(is_part & (trace.user < len(trace.users) - trace.stand_ins))
    before = _previous(trace.time[rows], PAUSE_SECONDS, rows, title[trace.object[rows]], trace.user[rows])
    continues = before >= 0
    if trace.cell is not None:
        continues &= trace.cell[rows] == trace.cell[rows[before]]
    starts[rows[continues]] = rows[before[continues]]
    while not np.array_equal(further := starts[starts], starts):
        starts = further
    return starts


def _previous(time: NDArray[np.float64], seconds: float, order: Numbers, *keys: NDArray[Any]) -> Numbers:
    """For each entry, the one before it in `order` that has the same keys, if within `seconds`; else -1."""
    ranked = np.lexsort((order, *keys))
    earlier, later = ranked[:-1], ranked[1:]
    follows = time[later] - time[earlier] <= seconds
    for key in keys:
        follows &= key[later] == key[earlier]
    previous = np.full(len(order), -1)
    previous[later[follows]] = earlier[follows]
    return previous
