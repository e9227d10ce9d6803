"""The opponent: nginx caches behind a consistent hash, set up as a careful operator would for video.

Objects are cut into slices of a block's size (`slice 1m`) and each slice is hashed to a box, so that no
object is too large for a box and a seek fetches only what it touches. `inactive` and `keys_zone` are taken
to be ample, so only `max_size` evicts.

nginx keeps one least-recently-used queue of keys, stored or not, and counts each key's uses there. A slice
is stored by the request that brings its count to `proxy_cache_min_uses`. To make room, nginx deletes keys
from the old end until enough is free. The keys of unstored slices go with them, and so do their counts.
"""

from collections import OrderedDict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.comparison.blocks import Integers, blocks_in, blocks_touched
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Scenario
from cellcache_loadgen.simulation.run import rows_to_run
from cellcache_loadgen.simulation.schedule import WINDOWS
from cellcache_loadgen.traces import Trace

MIN_USES = (1, 2, 3)


class _Reads(NamedTuple):
    """One entry for each slice that each request touches, in order."""

    row: Integers
    key: Integers
    length: Integers
    sent: Integers
    """The part of the slice that went to the viewer."""


def simulate_nginx(trace: Trace, scenario: Scenario, min_uses: tuple[int, ...] = MIN_USES) -> Result:
    """The pool with whichever `proxy_cache_min_uses` fetches the fewest bytes in the counted rows.

    Of the scenario it takes the cells, their capacity, `train`, `top` and the loss of the first cell.
    """
    trace, first = rows_to_run(trace, scenario)
    counted = len(trace) - first
    reads = _slices(trace, scenario.object_size)
    sites, capacity = scenario.all_sites(), scenario.capacity.in_bytes(scenario.object_size)
    details: dict[str, Any] = {"strategy": "hash", "policy": "lru", "cells": len(sites)}
    details |= {"capacity_bytes": capacity, "plans": 1, "warm_up_preload_bytes": 0, "preload_bytes": 0}

    hashes = _mixed(reads.key)
    box = hashes % len(sites)
    if scenario.fail_at is not None:
        after = int(counted * scenario.fail_at)
        moved = (box == 0) & (reads.row >= first + after)
        box[moved] = 1 + hashes[moved] // len(sites) % (len(sites) - 1)
        details["lost"] = {"cell": sites[0].id, "after_requests": after}
    by_box = np.split(np.argsort(box, kind="stable"), np.cumsum(np.bincount(box))[:-1])

    def fetched_with(uses: int) -> Integers:
        missed = np.zeros(len(box), bool)
        for own in by_box:
            missed[own] = misses(reads.key[own].tolist(), reads.length[own].tolist(), capacity, uses)
        return np.bincount(reads.row, reads.length * missed, len(trace))[first:].astype(np.int64)

    best, fetched = min(((uses, fetched_with(uses)) for uses in min_uses), key=lambda run: run[1].sum())
    sent = np.bincount(box, reads.sent * (reads.row >= first), len(sites))
    return Result(
        requests=counted,
        misses=int(np.count_nonzero(fetched)),
        served_bytes=int(sent.sum()),
        origin_bytes=int(fetched.sum()),
        peer_bytes=0,
        cell_bytes={site.id: int(amount) for site, amount in zip(sites, sent, strict=True)},
        details=details | {"min_uses": best, "timeline": _timeline(fetched)},
        fetched=fetched,
    )


def misses(keys: list[int], lengths: list[int], capacity: int, min_uses: int) -> list[bool]:
    """For each read of one nginx cache, whether it went to the origin."""
    queue: OrderedDict[int, tuple[int, int]] = OrderedDict()  # uses so far, and the bytes on disk
    used, missed = 0, []
    for key, length in zip(keys, lengths, strict=True):
        uses, stored = queue.pop(key, (0, 0))
        missed.append(not stored)
        if not stored and uses + 1 >= min_uses:
            stored = length
            used += length
        queue[key] = uses + 1, stored
        while used > capacity:
            used -= queue.popitem(last=False)[1][1]
    return missed


def _slices(trace: Trace, object_size: int) -> _Reads:
    sizes = trace.object_sizes(object_size)
    start, stop = trace.spans(object_size)
    counts = blocks_touched(start, stop)
    row = np.repeat(np.arange(len(trace)), counts)
    index = np.arange(len(row)) + (start // BLOCK_SIZE - (np.cumsum(counts) - counts))[row]
    asked, offset, blocks = trace.object[row], index * BLOCK_SIZE, blocks_in(sizes)
    return _Reads(
        row=row,
        key=(np.cumsum(blocks) - blocks)[asked] + index,
        length=np.minimum(BLOCK_SIZE, sizes[asked] - offset),
        sent=np.minimum(stop[row], offset + BLOCK_SIZE) - np.maximum(start[row], offset),
    )


def _mixed(keys: Integers) -> Integers:
    """Evenly spread hashes of consecutive numbers: the finaliser of SplitMix64."""
    bits: NDArray[np.uint64] = keys.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(24)).astype(np.int64)


def _timeline(fetched: Integers) -> list[dict[str, float]]:
    """The windows that a simulation of cells reports."""
    ends = sorted({len(fetched) * window // WINDOWS for window in range(WINDOWS + 1)})
    windows = {end: fetched[start:end] for start, end in pairwise(ends)}
    return [
        {"requests": end, "gdr": float(np.mean(rows > 0)), "origin_bytes": int(rows.sum())}
        for end, rows in windows.items()
    ]
