"""Evict the block that was asked for longest ago."""

from collections import OrderedDict

from cellcache.eviction.policy import Policy


class Lru(Policy):
    """Least recently used."""

    def __init__(self) -> None:
        self._queue: OrderedDict[int, None] = OrderedDict()

    def insert(self, block: int, size: int) -> None:
        self._queue[block] = None

    def hit(self, block: int, count: int) -> None:
        self._queue.move_to_end(block)

    def evict(self) -> int:
        return self._queue.popitem(False)[0]

    def remove(self, block: int) -> None:
        del self._queue[block]
