"""A priority queue of blocks whose scores only rise."""

from heapq import heapify, heappop, heappush, heapreplace
from math import inf

from cellcache.block_ids import BITS

_BLOCK_MASK = (1 << BITS) - 1


class RisingQueue:
    """Finds the block with the lowest rank: the whole part of its score.

    To raise a score, assign to `scores`. The heap learns of it only when the block's old rank comes to
    the top, so a hit costs one dictionary write. An entry of the heap is one integer, which packs rank
    and block in half the memory of a tuple of them.
    """

    def __init__(self) -> None:
        self.scores: dict[int, float] = {}
        self.floor: float = inf
        """No block ranks below this. Most comparisons with the lowest rank need know no more."""
        self._heap: list[int] = []

    def add(self, block: int, score: float) -> None:
        """Queue a block."""
        self.scores[block] = score
        rank = int(score)
        if rank < self.floor:
            self.floor = rank
        heappush(self._heap, rank << BITS | block)

    def lowest(self) -> tuple[int, int]:
        """The lowest rank, and the block that has it."""
        heap, scores = self._heap, self.scores
        while True:
            entry = heap[0]
            block = entry & _BLOCK_MASK
            score = scores.get(block)
            if score is None:
                heappop(heap)
                continue
            rank = int(score)
            if rank == entry >> BITS:
                self.floor = rank
                return rank, block
            heapreplace(heap, rank << BITS | block)

    def pop(self) -> tuple[int, float]:
        """Take out the block with the lowest rank. Returns it and its score."""
        _, block = self.lowest()
        heappop(self._heap)
        return block, self.scores.pop(block)

    def remove(self, block: int) -> float:
        """Take out any block. Returns its score."""
        score = self.scores.pop(block)
        if len(self._heap) > 1.5 * len(self.scores) + 64:
            live = {entry & _BLOCK_MASK: entry for entry in self._heap if entry & _BLOCK_MASK in self.scores}
            self._heap = list(live.values())
            heapify(self._heap)
        return score
