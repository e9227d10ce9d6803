"""What to buy: the least hardware that does the job, whichever software it runs."""

from enum import StrEnum
from typing import NamedTuple

from cellcache_loadgen.comparison import hardware
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.sweep import HASHED, Point

LINK_HEADROOM = 0.8
"""A link has room if the busiest hour's mean takes at most this share of it."""
AS_WELL_OF_BACKHAUL = 0.03
AS_WELL_OF_SERVED = 0.002
"""A rival does as well if what it fetches beyond cellcache is under either share."""
_WORTH_A_CACHE = 0.05
"""The least saving, of the bytes served."""


class Choice(StrEnum):
    NO_CACHE = "no cache"
    ONE_NGINX = "one nginx"
    HASHED_POOL = HASHED
    CELLCACHE = "cellcache"


class Recommendation(NamedTuple):
    choice: Choice
    pool: Point
    """The best pool of cells, whatever the choice."""
    buy: Point | None


def recommend(comparison: Comparison) -> Recommendation | None:
    """Size a pool of cells, then prefer anything simpler that does as well. None without real sizes."""
    sweep = comparison.sweep
    if not sweep.sized:
        return None
    pool = _size_pool(comparison)
    if comparison.estimates[pool].backhaul >= (1 - _WORTH_A_CACHE) * sweep.traffic.served_bytes:
        return Recommendation(Choice.NO_CACHE, pool, None)
    # Viewers who can reach only the cell near them have no use for one box elsewhere.
    if not sweep.base.sites and not too_fast_for_one_box(comparison):
        for disk in sweep.disks(1):
            if does_as_well(comparison, alone := Point(HASHED, 1, disk), pool):
                return Recommendation(Choice.ONE_NGINX, pool, alone)
    for disk in sweep.disks(pool.cells):
        if disk <= pool.capacity and does_as_well(
            comparison, hashed := Point(HASHED, pool.cells, disk), pool
        ):
            return Recommendation(Choice.HASHED_POOL, pool, hashed)
    return Recommendation(Choice.CELLCACHE, pool, pool)


def too_fast_for_one_box(comparison: Comparison) -> bool:
    sweep = comparison.sweep
    return sweep.timed and sweep.traffic.whole_rates.max() > hardware.BOX_RATE


def does_as_well(comparison: Comparison, rival: Point, pool: Point) -> bool:
    """Whether it fetches hardly more, and fills the link no more often."""
    theirs, ours = comparison.estimates[rival], comparison.estimates[pool]
    slack = max(AS_WELL_OF_BACKHAUL * ours.backhaul, AS_WELL_OF_SERVED * ours.result.served_bytes)
    as_rarely = len(comparison.full_hours(theirs)) <= len(comparison.full_hours(ours))
    return theirs.backhaul - ours.backhaul <= slack and as_rarely


def leaves_room(comparison: Comparison, point: Point) -> bool:
    """On the link, even if the sample has understated the busiest hour."""
    link, estimate = comparison.sweep.link, comparison.estimates[point]
    return link is not None and estimate.peak + estimate.peak_error <= LINK_HEADROOM * link


def _size_pool(comparison: Comparison) -> Point:
    """The smallest disk that leaves room on the link, or past which more buys little."""
    sweep = comparison.sweep
    disks = sweep.disks(sweep.boxes)
    pools = [Point(sweep.subject, sweep.boxes, disk) for disk in disks]
    enough = comparison.enough_of(disks, sweep.boxes) or disks[-1]
    return next(pool for pool in pools if pool.capacity == enough or leaves_room(comparison, pool))
