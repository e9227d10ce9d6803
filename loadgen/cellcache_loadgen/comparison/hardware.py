"""What can be bought, and what one box is taken to do."""

from itertools import count
from math import ceil

from cellcache_loadgen.simulation import Capacity

GB = 10**9
DISKS = {
    Capacity(100 * GB << step): size * GB for step, size in enumerate((128, 256, 512, 1000, 2000, 4000, 8000))
}
"""A cache's capacity, and the disk as sold that holds it. A fifth is left for the system and the index."""

PORT_RATE = 125_000_000
"""Bytes a second through a box's gigabit port."""
BOX_RATE = PORT_RATE / 2
"""What a box may average over the busiest hour. The rest is for that hour's peaks."""
_SMALLEST_POOL = 3
_LARGEST_POOL = 64
"""A site that needs more wants faster ports instead, and the report warns of that."""
_WITH_PEER_TRAFFIC = 1.5
"""What cells send, to viewers and to each other, for each byte served."""


def boxes_for(peak_rate: float, rewatched_bytes: int) -> int:
    """A pool whose ports carry the busiest hour, and whose disks could hold all that is asked for twice."""
    by_rate = ceil(peak_rate * _WITH_PEER_TRAFFIC / BOX_RATE)
    return min(_LARGEST_POOL, max(_SMALLEST_POOL, by_rate, ceil(rewatched_bytes / max(DISKS).amount)))


def disks_up_to(room: float) -> list[Capacity]:
    """The capacities of `DISKS`, as far as the first with so much room."""
    return list(DISKS)[: 1 + sum(capacity.amount < room for capacity in DISKS)]


def capacities_up_to(room: float, in_objects: bool) -> list[Capacity]:
    """Round capacities, each about twice the last, as far as the first with so much room."""
    rungs = (digit * 10**power for power in count(0 if in_objects else 3) for digit in (1, 2, 5))
    ladder = [next(rungs)]
    while ladder[-1] < room:
        # From the smallest disk on, they double as disks do.
        ladder.append(next(rungs) if in_objects or ladder[-1] < min(DISKS).amount else 2 * ladder[-1])
    return [Capacity(amount, in_objects) for amount in ladder]
