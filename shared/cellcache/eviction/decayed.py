"""Keep the blocks with the highest fading request counts, and those that viewers are about to reach."""

from heapq import heappop, heappush
from math import exp2, log, log2

from cellcache.block_ids import is_in_segment, is_step, position_of
from cellcache.eviction.policy import Policy
from cellcache.eviction.rising import RisingQueue
from cellcache.eviction.scores import MARKS, NEVER, ONE, ScoreTable, count_of, score_of
from cellcache.eviction.surge import Surge
from cellcache.eviction.tuner import FIRST_HALF_LIFE, Tuner
from cellcache.eviction.viewers import STRIDE, Viewers

_GHOSTS_PER_BLOCK = 4
_MAX_COUNT = 8.0
"""Bounds the half-lives for which a former favourite can outstay its audience."""
_MAX_STEADY_COUNT = 16.0
"""Under a half-life longer than the first, when favourites have proved steady."""
_FORGETTING = score_of(2 * _MAX_STEADY_COUNT, 0)
"""The time that passes at a change of favourites: enough to put any count below one request's."""
_LEAST_WORTH = 0.2
"""Hits a turnover. The last block that a cache has room for is taken to earn no fewer."""
_MOST_AWAITED = 0.9
"""The share of the blocks that may be kept for viewers alone."""
_MISS_MEMORY = 256
"""Misses."""


class Decayed(Policy):
    """Decayed frequency. The counts of blocks that are not held live on as ghosts.

    The clock advances on misses only. A cache that is hitting has no cause to forget, and a flash crowd on
    one block does not age the others. When the favourites suddenly change, the clock leaps: the
    tuner would take many turnovers to notice.

    A block whose count is the lowest stays all the same while a viewer will reach it soon enough to repay
    its space. It then waits outside the queue, until the viewer comes or it is time to look again.
    """

    def __init__(self) -> None:
        self._queue = RisingQueue()
        self._scores = self._queue.scores
        self._awaited: dict[int, float] = {}
        """The scores of the blocks that are kept for a viewer."""
        self._reviews: list[tuple[float, int]] = []
        """A heap of when to look at those again."""
        self._ghosts = ScoreTable()
        self._tuner = Tuner()
        self._surge = Surge()
        self._viewers = Viewers()
        self._max_count = _MAX_COUNT
        self._requests = 0
        self._last_miss = 0
        self._requests_a_miss = 1.0
        self._turnovers = 0.0
        self._now = 0.0

    def miss(self, block: int, size: int, full: bool) -> bool:
        held, tuner = len(self._scores) + len(self._awaited), self._tuner
        step = 1 / (held + 1)
        requests = self._requests = self._requests + 1
        self._requests_a_miss += (requests - self._last_miss - self._requests_a_miss) / _MISS_MEMORY
        self._last_miss = requests
        self._turnovers += step
        self._now += ONE * step / tuner.half_life
        if not (mark := block % MARKS) & tuner.mask:
            tuner.log(mark, self._turnovers, held, size)
            self._max_count = _MAX_STEADY_COUNT if tuner.half_life > FIRST_HALF_LIFE else _MAX_COUNT
        self._follow(block, False)
        self._surge.note_miss(block, held)
        score = self._ghosts.add(block, 1, self._now)
        if not (full and self._scores):
            return True
        self._review()
        if score >= self._queue.floor and score >= self._queue.lowest()[0]:
            return True
        return self._review_time(block, score) is not None

    def insert(self, block: int, size: int) -> None:
        ghosts = self._ghosts
        score = min(ghosts.get(block), score_of(self._max_count, self._now))
        self._queue.add(block, self._now if score == NEVER else score)
        if ghosts.slots < _GHOSTS_PER_BLOCK * (len(self._scores) + len(self._awaited)):
            ghosts.reserve(2 * ghosts.slots)

    def hit(self, block: int, count: int) -> None:
        self._requests += 1
        self._follow(block, True)
        now, scores = self._now, self._scores
        if block not in scores:
            self._queue.add(block, self._awaited.pop(block))
        total = exp2((scores[block] - now) / ONE) + count
        if total >= self._max_count:
            # It would hit under any half-life, and would only crowd the tuner's log. No score may fall.
            scores[block] = max(scores[block], score_of(self._max_count, now))
            return
        if not (mark := block % MARKS) & self._tuner.mask:
            self._tuner.log(mark, self._turnovers, len(scores) + len(self._awaited))
        scores[block] = now + ONE * log2(total)

    def expect(self, block: int) -> None:
        self._viewers.see(block, self._requests, STRIDE)

    def evict(self) -> int:
        awaited = self._awaited
        while self._scores:
            block, score = self._queue.pop()
            has_room = len(awaited) + 1 < _MOST_AWAITED * (len(awaited) + len(self._scores))
            if not has_room or (review := self._review_time(block, score)) is None:
                break
            awaited[block] = score
            heappush(self._reviews, (review, block))
        else:
            block, score = awaited.popitem()
        self._ghosts.put(block, score)
        return block

    def remove(self, block: int) -> None:
        self._ghosts.put(
            block, self._queue.remove(block) if block in self._scores else self._awaited.pop(block)
        )

    def _follow(self, block: int, is_hit: bool) -> None:
        """Move a viewer on. The first block that a viewer asks for tells whether the favourites hold."""
        if is_in_segment(block):
            starts = is_step(block) and self._viewers.see(block, self._requests)
        else:
            # Most objects are one block and lead nowhere, so a file's viewers are followed from its second.
            index = position_of(block)[1]
            starts = not index or (self._viewers.see(block, self._requests) and index > 1)
        if starts and self._surge.has_begun(block, is_hit, len(self._scores) + len(self._awaited)):
            self._forget_favourites()

    def _forget_favourites(self) -> None:
        """Age every count but the newcomers'."""
        self._now += _FORGETTING
        for block in self._surge.newcomers:
            if block in self._scores:
                self._scores[block] += _FORGETTING
            elif block in self._awaited:
                self._awaited[block] += _FORGETTING
            else:
                self._ghosts.put(block, self._ghosts.get(block) + _FORGETTING)
        self._surge.reset()

    def _review_time(self, block: int, score: float) -> float | None:
        """If a block is worth keeping for a viewer who is on the way: when to look at it again."""
        prospect = self._viewers.prospect(block, self._requests)
        if prospect is None:
            return None
        chance, wait = prospect
        turnover = (len(self._scores) + len(self._awaited)) * self._requests_a_miss
        lowest = count_of(self._queue.lowest()[0], self._now) if self._scores else 0.0
        if chance / wait * turnover < max(_LEAST_WORTH, lowest * log(2) / self._tuner.half_life):
            return None
        return self._requests + max(wait * chance / 2, 4 * self._viewers.pace)

    def _review(self) -> None:
        """Put back in the queue the awaited blocks whose time is up. Eviction weighs them afresh."""
        reviews, awaited = self._reviews, self._awaited
        while reviews and reviews[0][0] <= self._requests:
            block = heappop(reviews)[1]
            if block in awaited:
                self._queue.add(block, awaited.pop(block))
