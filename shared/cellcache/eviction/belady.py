"""Belady's rule: evict the block whose next request is furthest off. Only a simulation knows that."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush

from cellcache.eviction.policy import Policy


class Belady(Policy):
    """`next_request(block)` gives the time of the first request for a block after the present one."""

    def __init__(self, next_request: Callable[[int], int]) -> None:
        self._next_request = next_request
        self._due: dict[int, int] = {}
        self._heap: list[tuple[int, int]] = []

    def insert(self, block: int, size: int) -> None:
        self.hit(block, 1)

    def hit(self, block: int, count: int) -> None:
        due = self._due[block] = self._next_request(block)
        heappush(self._heap, (-due, block))
        if len(self._heap) > 2 * len(self._due) + 64:
            self._heap = [(-due, block) for block, due in self._due.items()]
            heapify(self._heap)

    def evict(self) -> int:
        while True:
            negated, block = heappop(self._heap)
            if self._due.get(block) == -negated:
                del self._due[block]
                return block

    def remove(self, block: int) -> None:
        del self._due[block]
