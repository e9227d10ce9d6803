"""Which blocks of a pool have earned redundancy at their home, or a copy at a reader."""

from math import inf

from cellcache.eviction.rising import RisingQueue
from cellcache.eviction.scores import NEVER, ONE, ScoreTable, count_of, score_of

_HALF_LIFE = 8
"""In requests that the cell sees, as home or as reader, for each block that it is home to."""
_MIN_BLOCKS = 16
_EVICTIONS_REMEMBERED = 64
_LEAD = 1.5
"""A block takes the place of a protected one only with so many times its count, and one more."""

# Counts to exceed, as scores above the present.
_COPY_WHEN_FULL = score_of(28, 0)
_KEEP_COPY = score_of(14, 0)

_MAX_UNREPORTED = 256


class Demand:
    """Recent request counts at one cell, apart from its policy so that any policy can run a pool."""

    def __init__(self) -> None:
        self.now = 0.0
        self.blocks = 0
        """That the cell is home to, as of the last `resize`."""
        self.tick = ONE / (_HALF_LIFE * _MIN_BLOCKS)
        """The time that one request takes."""
        self.pressed_at = NEVER
        """When a block last had to go, or stay out, for space. The cell is full for a half-life after."""
        self.displaced = 1.0
        """The usual count of an evicted block: what the content is worth that redundancy displaces."""
        self._requests = ScoreTable()
        self._reads = ScoreTable()
        self._protected = RisingQueue()
        self._last_removed = -1, NEVER
        self._copies = RisingQueue()
        self._unreported: dict[int, int] = {}

    def resize(self, blocks: int) -> None:
        """Follow the number of blocks that the cell is home to."""
        self.blocks = blocks
        self.tick = ONE / _HALF_LIFE / (blocks if blocks > _MIN_BLOCKS else _MIN_BLOCKS)
        if 2 * blocks > self._requests.slots:
            self._requests.reserve(2 * blocks)
            self._reads.reserve(blocks // 2)

    def count(self, block: int, requests: int) -> float:
        """Count requests at a block's home. Returns its recent count."""
        now = self.now = self.now + self.tick
        protected = self._protected.scores
        if block not in protected:
            return count_of(self._requests.add(block, requests, now), now)
        count = count_of(protected[block], now) + requests
        protected[block] = score_of(count, now)
        return count

    def evicted(self, block: int) -> None:
        """Note that a block had to go for space."""
        self.pressed_at = self.now
        count = max(1.0, count_of(self._requests.get(block), self.now))
        self.displaced += (count - self.displaced) / _EVICTIONS_REMEMBERED

    def is_pressed(self) -> bool:
        return self.now - self.pressed_at < ONE

    def add_protected(self, block: int) -> None:
        """Start to follow a protected block."""
        score = max(
            self._requests.get(block), self._last_removed[1] if self._last_removed[0] == block else NEVER
        )
        self._requests.put(block, NEVER)
        self._protected.add(block, self.now if score == NEVER else score)

    def remove_protected(self, block: int) -> None:
        """Stop following a protected block. Unless it is only moving, its count starts afresh."""
        self._last_removed = block, self._protected.remove(block)

    def coldest_protected(self) -> int:
        return self._protected.lowest()[1]

    def outdoes_a_protected(self, count: float) -> bool:
        return count > _LEAD * count_of(self._protected.lowest()[0], self.now) + 1

    def earns_copy(self, block: int, fits: bool) -> bool:
        """Count a read of a block from the group. `fits` says that a copy would evict nothing."""
        now = self.now = self.now + self.tick
        score = self._reads.add(block, 1, now)
        if score > now + _COPY_WHEN_FULL:
            return True
        if self.is_pressed():
            return False
        return fits or (bool(self._copies.scores) and self._outdoes_a_copy(score))

    def add_copy(self, block: int) -> None:
        """Start to follow a copy."""
        self._copies.add(block, max(self._reads.get(block), self.now))

    def remove_copy(self, block: int) -> None:
        """Stop following a copy."""
        self._reads.put(block, self._copies.remove(block))
        self._unreported.pop(block, None)

    def copy_hit(self, block: int) -> int:
        """Count a read of a copy. Returns the hits to pass to the home: the hotter, the larger the batch."""
        now = self.now = self.now + self.tick
        scores = self._copies.scores
        count = count_of(scores[block], now) + 1
        scores[block] = score_of(count, now)
        hits = self._unreported.pop(block, 0) + 1
        if 4 * hits >= count or hits >= _MAX_UNREPORTED:
            return hits
        self._unreported[block] = hits
        return 0

    def spare_copy(self, needed: bool) -> int | None:
        """The coldest copy, if it no longer repays its space or the space is `needed` all the same."""
        bar = inf if needed else self.now + _KEEP_COPY
        if self._copies.floor >= bar:
            return None
        score, block = self._copies.lowest()
        return block if score < bar else None

    def _outdoes_a_copy(self, score: float) -> bool:
        """Whether the coldest copy is spare, and behind by more than the one read that chance could give."""
        coldest = self._copies.lowest()[0]
        return coldest < self.now + _KEEP_COPY and count_of(score, self.now) > count_of(coldest, self.now) + 1
