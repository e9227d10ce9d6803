"""Keep the blocks with the highest request counts, where counts fade with a half-life that tunes itself."""

from functools import lru_cache
from math import log2

from cellcache.eviction.policy import Policy
from cellcache.eviction.rising import RisingQueue
from cellcache.eviction.scores import ONE, ScoreTable, fingerprint, score_of
from cellcache.eviction.tuner import Tuner
from cellcache.sizes import KIB

_GHOSTS_PER_BLOCK = 4
_MAX_COUNT = 32.0
"""Bounds the half-lives for which a former hit can outstay its audience."""
_FETCH_COST = 32 * KIB
"""What a trip to the origin costs beside its content, in bytes of backhaul."""


class Decayed(Policy):
    """Decayed frequency. Counts of blocks that are not held live on as ghosts.

    The clock advances on misses only. A cache that is hitting has no cause to forget, and a flash crowd on
    one block does not age the others.
    """

    def __init__(self) -> None:
        self._queue = RisingQueue()
        self._scores = self._queue.scores
        self._ghosts = ScoreTable()
        self._tuner = Tuner(_MAX_COUNT)
        self._turnovers = 0.0
        self._clock = 0.0
        self._now = 0

    def miss(self, block: int, size: int, full: bool) -> bool:
        held = len(self._scores)
        step = 1 / (held + 1)
        self._turnovers += step
        self._clock += ONE * step / self._tuner.half_life
        now = self._now = int(self._clock)
        self._log(block)
        count = self._ghosts.add(block, 1, now)
        return not (full and held) or score_of(count, now) + _bonus(size) >= self._queue.lowest()[0]

    def insert(self, block: int, size: int) -> None:
        self._queue.add(block, max(self._ghosts.get(block), self._now), _bonus(size))
        self._ghosts.reserve(_GHOSTS_PER_BLOCK * len(self._scores))

    def hit(self, block: int, count: int) -> None:
        now = self._now
        total = 2.0 ** ((self._scores[block] - now) / ONE) + count
        if total < _MAX_COUNT:
            self._log(block)
        else:
            total = _MAX_COUNT
        self._scores[block] = now + int(ONE * log2(total))

    def evict(self) -> int:
        block, score = self._queue.pop()
        self._ghosts.put(block, score)
        return block

    def remove(self, block: int) -> None:
        self._ghosts.put(block, self._queue.remove(block))

    def _log(self, block: int) -> None:
        mark = fingerprint(block)
        if mark < self._tuner.sample_below:
            self._tuner.log(mark, self._turnovers, len(self._scores))


@lru_cache(maxsize=1024)
def _bonus(size: int) -> int:
    """The score that a block gains by being small: a hit saves its bytes and a trip, for only its bytes."""
    return score_of(1 + _FETCH_COST / max(size, KIB), 0)
