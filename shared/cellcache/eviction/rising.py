"""A priority queue of blocks whose scores only rise."""

from heapq import heapify, heappop, heappush, heapreplace
from math import nan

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
        self._heap: list[int] = []
        self._lowest = (0, 0)
        self._lowest_score = nan
        """The last answer of `lowest` stands while its block has this score and nothing is added."""

    def add(self, block: int, score: float, bonus: int = 0) -> None:
        """Queue a block."""
        self.scores[block] = score
        self._lowest_score = nan
        heappush(self._heap, ((int(score) + bonus) << _BONUS_BITS | bonus) << _BLOCK_BITS | block)

    def lowest(self) -> tuple[int, int]:
        """The lowest rank, and the block that has it."""
        heap, scores = self._heap, self.scores
        if scores.get(self._lowest[1]) == self._lowest_score:
            return self._lowest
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
                self._lowest, self._lowest_score = (rank, block), score
                return self._lowest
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
            self._lowest_score = nan
        return score
