"""What the viewers of a lane do. Every object is cold."""

import asyncio
from typing import NamedTuple

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import BLOCK_SIZE, KIB, MIB
from cellcache_loadgen.benchmarks.hits import read_all
from cellcache_loadgen.benchmarks.link.lanes import CAPACITY, CELLS, OURS, Lane, Viewing
from cellcache_loadgen.findings import RunSettings

FILM = 64 * MIB
WATCHED = 2 * BLOCK_SIZE + 256 * KIB
"""Enough to cross two boundaries between blocks."""
SEEK_TO, SEEK_TAKES = 8 * BLOCK_SIZE - 50_000, 100_000
RANGED_FILM = 12 * MIB
RANGE_SIZES = (64 * KIB, 300 * KIB, MIB + 1, 5 * MIB)
AUDIENCES = {"one": "One viewer", "ten": "Ten viewers, ten objects", "crowd": "Ten viewers, one film"}
_PATIENCE = 60


class Thin(NamedTuple):
    """What happened on a thin link."""

    viewings: dict[str, list[Viewing]]
    """By audience."""
    seek: Viewing
    seek_bytes: int
    """All that crossed the link for the seek."""


async def on_thin_link(lane: Lane, settings: RunSettings) -> Thin:
    """One viewer at each cell in turn, ten with an object each, ten on one film, and a seek."""
    window = 3 if settings.quick else 120 if settings.full else 15
    await lane.view(0, "first", KIB, _PATIENCE)
    viewings: dict[str, list[Viewing]] = {"one": []}
    for entry in range(1 if settings.quick else CELLS):
        await lane.clear()
        viewings["one"].append(await lane.view(entry, f"film-{entry}", FILM, window, take=WATCHED))
    await lane.clear()
    viewings["ten"] = await asyncio.gather(*(lane.view(n, f"clip-{n}", 2 * MIB, window) for n in range(10)))
    await lane.clear()
    crowd = (lane.view(n, "premiere", FILM, min(window, 15), take=WATCHED) for n in range(10))
    viewings["crowd"] = await asyncio.gather(*crowd)
    await lane.clear()
    await lane.fall_quiet(window)
    before = lane.link.bytes_crossed
    seek = await lane.view(1, "sought", FILM, _PATIENCE, start=SEEK_TO, take=SEEK_TAKES)
    await lane.fall_quiet(_PATIENCE)
    return Thin(viewings, seek, lane.link.bytes_crossed - before)


async def download(lane: Lane, settings: RunSettings) -> Viewing:
    """One viewer takes a film as fast as it comes."""
    await lane.view(0, "first", KIB, _PATIENCE)
    await lane.clear()
    size = FILM // 4 if settings.quick else FILM
    viewing = await lane.view(0, "download", size, 4 if settings.quick else 10)
    await lane.clear()
    return viewing


async def read_in_ranges(lane: Lane) -> dict[int, float]:
    """For each size of range, the copies of a film that cross the link when a full pool reads it once."""
    lane.link.rate, lane.link.round_trip = None, 0.01
    if lane.server == OURS:
        favourites = [synthetic.path_for(f"favourite-{n}", MIB) for n in range(CELLS * CAPACITY // MIB)]
        await asyncio.to_thread(read_all, [*lane.urls] * 3, favourites)
    copies = {}
    for entry, step in enumerate(RANGE_SIZES):
        await lane.fall_quiet(_PATIENCE)
        before = lane.link.bytes_crossed
        for start in range(0, RANGED_FILM, step):
            stop = min(start + step, RANGED_FILM)
            viewing = await lane.view(entry, f"ranged-{step}", RANGED_FILM, _PATIENCE, start, stop)
            if viewing.received != stop - start:
                raise CellcacheError(f"{lane.server} did not finish a range in {_PATIENCE} s")
        await lane.fall_quiet(_PATIENCE)
        copies[step] = (lane.link.bytes_crossed - before) / RANGED_FILM
    return copies
