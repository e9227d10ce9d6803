"""Which blocks of a pool have earned redundancy at their home, or a copy at a reader."""

from cellcache.eviction.rising import RisingQueue
from cellcache.eviction.scores import NEVER, ONE, ScoreTable, count_of, score_of

_HALF_LIFE = 8
"""In requests that the cell sees, as home or as reader, for each block that it is home to."""
_MIN_BLOCKS = 16

_PROTECT_WHEN_FREE = 1.0
_PROTECT_WHEN_FULL = 4.0
"""Counts to exceed: the second request does, and five recent ones do."""
_COPY_WHEN_FULL = 12.0
_COPY_KEPT = 6.0
_MAX_UNREPORTED = 256


class Demand:
    """Recent request counts at one cell. They are apart from its policy, so that any policy can run a pool."""

    def __init__(self) -> None:
        self._now = 0
        self._tick = ONE / (_HALF_LIFE * _MIN_BLOCKS)
        self._clock = 0.0
        self._pressed_until = 0
        self._requests = ScoreTable()
        self._reads = ScoreTable()
        self._copies = RisingQueue()
        self._unreported: dict[int, int] = {}

    def resize(self, blocks: int) -> None:
        """Follow the number of blocks that the cell is home to."""
        self._tick = ONE / (_HALF_LIFE * max(blocks, _MIN_BLOCKS))
        self._requests.reserve(blocks)
        self._reads.reserve(blocks // 4)

    def tick(self) -> int:
        """Let one request's time pass."""
        self._clock += self._tick
        self._now = now = int(self._clock)
        return now

    def press(self) -> None:
        """Note that a block had to go, or stay out, for want of space."""
        self._pressed_until = self._now + ONE

    @property
    def pressed(self) -> bool:
        """Whether space has been short within the last half-life."""
        return self._now < self._pressed_until

    def earns_protection(self, block: int, count: int) -> bool:
        """Count requests at the home for a block that is not protected."""
        now = self.tick()
        bar = _PROTECT_WHEN_FULL if now < self._pressed_until else _PROTECT_WHEN_FREE
        if self._requests.add(block, count, now) <= bar:
            return False
        # Should a member refuse its fragment, the block earns its next try afresh.
        self._requests.put(block, NEVER)
        return True

    def earns_copy(self, block: int, fits: bool) -> bool:
        """Count a read of a protected block from the group. `fits` says that a copy would evict nothing."""
        count = self._reads.add(block, 1, self.tick())
        if count > _COPY_WHEN_FULL:
            return True
        if self.pressed:
            return False
        return fits or (bool(self._copies.scores) and count > self._coldest() + 1)

    def add_copy(self, block: int) -> None:
        """Start to follow a copy."""
        self._copies.add(block, max(self._reads.get(block), self._now))

    def remove_copy(self, block: int) -> None:
        """Stop following a copy."""
        self._reads.put(block, self._copies.remove(block))
        self._unreported.pop(block, None)

    def copy_hit(self, block: int) -> int:
        """Count a read of a copy. Returns the hits to pass to the home: the hotter, the larger the batch."""
        now = self.tick()
        scores = self._copies.scores
        count = count_of(scores[block], now) + 1
        scores[block] = score_of(count, now)
        hits = self._unreported.pop(block, 0) + 1
        if hits >= min(count / 4, _MAX_UNREPORTED):
            return hits
        self._unreported[block] = hits
        return 0

    def spare_copy(self, needed: bool) -> int | None:
        """The coldest copy, if it no longer repays its space or the space is `needed` all the same."""
        if not self._copies.scores:
            return None
        score, block = self._copies.lowest()
        return block if needed or count_of(score, self._now) < _COPY_KEPT else None

    def _coldest(self) -> float:
        return count_of(self._copies.lowest()[0], self._now)
