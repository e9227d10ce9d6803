"""Evict the block with the fewest requests since it was stored."""

from cellcache.eviction.policy import Policy
from cellcache.eviction.rising import RisingQueue

_TIME_BITS = 56


class Lfu(Policy):
    """Least frequently used; of equals, the least recently used."""

    def __init__(self) -> None:
        self._queue = RisingQueue()
        self._time = 0

    def insert(self, block: int, size: int) -> None:
        self._time += 1
        self._queue.add(block, 1 << _TIME_BITS | self._time)

    def hit(self, block: int, count: int) -> None:
        self._time += 1
        scores = self._queue.scores
        scores[block] = ((int(scores[block]) >> _TIME_BITS) + count) << _TIME_BITS | self._time

    def evict(self) -> int:
        return self._queue.pop()[0]

    def remove(self, block: int) -> None:
        self._queue.remove(block)
