"""LRB (Song, Berger, Li and Lloyd), a cache that learns when blocks will be asked for, from libCacheSim."""

import numpy as np

from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.traces import Trace


def lrb_origin_bytes(trace: Trace, capacity: int) -> int:
    """What one such cache fetches in the second half of a trace of whole objects."""
    import libcachesim

    cache, request, fetched = libcachesim.LRB(capacity), libcachesim.Request(), 0
    numbers: dict[int, int] = {}
    reads = Catalogue(trace.keys(), trace.object_sizes()).reads(trace.object, np.arange(len(trace)))
    for row, block, length in reads:
        request.obj_id, request.obj_size = numbers.setdefault(block, len(numbers) + 1), length
        if not cache.get(request) and row >= len(trace) // 2:
            fetched += length
    return fetched
