"""Turn views of titles into the requests that players make: one for each segment, in order."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cellcache.sizes import MIB
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.trace import Trace

SEGMENT_SIZE = MIB
SEGMENT_SECONDS = 8.0
_MAX_ROWS = 10**8


def as_segments(views: Trace, size: int = SEGMENT_SIZE, seconds: float = SEGMENT_SECONDS) -> Trace:
    """Cut each object into segments of `size` bytes. A view asks for those that its range touches."""
    start, stop = views.spans()
    first = start // size
    counts = np.where(stop > start, (stop - 1) // size + 1 - first, 0)
    if (rows := int(counts.sum())) > _MAX_ROWS:
        raise TraceError(f"these playbacks come to {rows:,} requests; ask for fewer, or for fewer --segments")
    view = np.repeat(np.arange(len(views)), counts)
    step = np.arange(rows) - np.repeat(np.cumsum(counts) - counts, counts)
    time = np.round(views.time[view] + step * seconds, 6)
    order = time.argsort(kind="stable")
    view, number = view[order], (first[view] + step)[order]

    length = int(number.max(initial=0)) + 1
    segments, index = np.unique(views.object[view].astype(np.int64) * length + number, return_inverse=True)
    title, number = np.divmod(segments, length)
    return replace(
        views.take(view),
        time=time[order],
        object=index.astype(np.int32),
        objects=[
            f"/{views.objects[each].strip('/').replace('?', '/')}/seg-{n}.ts"
            for each, n in zip(title.tolist(), number.tolist(), strict=True)
        ],
        sizes=np.minimum(size, views.object_sizes()[title] - number * size),
        range_start=None,
        range_end=None,
    )


def watched(views: Trace, segments: int, size: int, leave: float, random: np.random.Generator) -> Trace:
    """The same views, of titles `segments` long. After each segment, a viewer leaves with chance `leave`."""
    seen: NDArray[np.int64] = np.full(len(views), segments)
    if leave:
        seen = np.minimum(seen, random.geometric(leave, len(views)))
    return replace(
        views.with_size(segments * size), range_start=np.zeros_like(seen), range_end=seen * size - 1
    )
