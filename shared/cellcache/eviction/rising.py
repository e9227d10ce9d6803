"""A priority queue of blocks whose scores only rise."""

from heapq import heapify, heappop, heappush, heapreplace
from math import inf

_BLOCK_BITS = 96
_BLOCK_MASK = (1 << _BLOCK_BITS) - 1
_BONUS_BITS = 20
_BONUS_MASK = (1 << _BONUS_BITS) - 1
_RANK_SHIFT = _BLOCK_BITS + _BONUS_BITS


class RisingQueue:
    """Finds the block with the lowest rank: the whole part of its score, plus a fixed bonus.

    To raise a score, assign to `scores`. The heap learns of it only when the block's old rank comes to
    the top, so a hit costs one dictionary write. An entry of the heap is one integer, which packs rank,
    bonus and block in a third of the memory of a tuple of them.
    """

    def __init__(self) -> None:
        self.scores: dict[int, float] = {}
        self.floor: float = inf
        """No block ranks below this. Most comparisons with the lowest rank need know no more."""
        self._heap: list[int] = []

    def add(self, block: int, score: float, bonus: int = 0) -> None:
        """Queue a block."""
        self.scores[block] = score
        rank = int(score) + bonus
        if rank < self.floor:
            self.floor = rank
        heappush(self._heap, (rank << _BONUS_BITS | bonus) << _BLOCK_BITS | block)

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
            bonus = entry >> _BLOCK_BITS & _BONUS_MASK
            rank = int(score) + bonus
            if rank == entry >> _RANK_SHIFT:
                self.floor = rank
                return rank, block
            heapreplace(heap, (rank << _BONUS_BITS | bonus) << _BLOCK_BITS | block)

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
