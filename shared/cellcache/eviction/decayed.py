"""Keep the blocks with the highest request counts, where counts fade with a half-life that tunes itself."""

from functools import lru_cache
from math import exp2, log2

from cellcache.eviction.policy import Policy
from cellcache.eviction.rising import RisingQueue
from cellcache.eviction.scores import MARKS, NEVER, ONE, ScoreTable, score_of
from cellcache.eviction.surge import Surge
from cellcache.eviction.tuner import Tuner
from cellcache.sizes import KIB

_GHOSTS_PER_BLOCK = 4
_MAX_COUNT = 16.0
"""Bounds the half-lives for which a former favourite can outstay its audience."""
_MAX_SCORE = score_of(_MAX_COUNT, 0)
_REPEAT = score_of(1.5, 0)
"""A miss that lifts a block's count above this repeats a recent request."""
_SURGE_HALF_LIFE = 0.1
"""In turnovers: the shortest that the tuner would choose."""
_FETCH_COST = 32 * KIB
"""What a trip to the origin costs beside its content, in bytes of backhaul."""
_SMALL = 8 * KIB
"""Smaller blocks gain no more, or ones asked for once would outrank video at the highest count."""


class Decayed(Policy):
    """Decayed frequency. The counts of blocks that are not held live on as ghosts.

    The clock advances on misses only. A cache that is hitting has no cause to forget, and a flash crowd on
    one block does not age the others. When repeated requests suddenly miss, the favourites have changed,
    and the clock races until they hit again: the tuner would take many turnovers to notice.
    """

    def __init__(self) -> None:
        self._queue = RisingQueue()
        self._scores = self._queue.scores
        self._ghosts = ScoreTable()
        self._tuner = Tuner()
        self._surge = Surge()
        self._requests = 0
        self._turnovers = 0.0
        self._now = 0.0

    def miss(self, block: int, size: int, full: bool) -> bool:
        held, tuner = len(self._scores), self._tuner
        step = 1 / (held + 1)
        self._requests += 1
        self._turnovers += step
        self._now += ONE * step / tuner.half_life
        if not (mark := block % MARKS) & tuner.mask:
            tuner.log(mark, self._turnovers, held)
        score = self._ghosts.add(block, 1, self._now)
        if not (full and held):
            return True
        if score > self._now + _REPEAT and self._surge.repeat_missed(self._requests, held):
            self._now += ONE * step / _SURGE_HALF_LIFE
        rank = score + _bonus(size)
        return rank >= self._queue.floor and rank >= self._queue.lowest()[0]

    def insert(self, block: int, size: int) -> None:
        ghosts = self._ghosts
        # Above the cap, the next hit would lower the score, which the queue cannot follow.
        score = min(ghosts.get(block), self._now + _MAX_SCORE)
        self._queue.add(block, self._now if score == NEVER else score, _bonus(size))
        if ghosts.slots < _GHOSTS_PER_BLOCK * len(self._scores):
            ghosts.reserve(2 * ghosts.slots)

    def hit(self, block: int, count: int) -> None:
        self._requests += 1
        now, scores = self._now, self._scores
        total = exp2((scores[block] - now) / ONE) + count
        if total >= _MAX_COUNT:
            # It would hit under any half-life, and would only crowd the tuner's log.
            total = _MAX_COUNT
        elif not (mark := block % MARKS) & self._tuner.mask:
            self._tuner.log(mark, self._turnovers, len(scores))
        scores[block] = now + ONE * log2(total)

    def evict(self) -> int:
        block, score = self._queue.pop()
        self._ghosts.put(block, score)
        return block

    def remove(self, block: int) -> None:
        self._ghosts.put(block, self._queue.remove(block))


@lru_cache(maxsize=1024)
def _bonus(size: int) -> int:
    """The score that a block gains by being small: a hit saves its bytes and a trip, for only its bytes."""
    return int(score_of(1 + _FETCH_COST / max(size, _SMALL), 0))
