"""Request counts that fade, kept so that time passing never has to touch them.

The score of a count `c` at time `now` is `now + log2(c)` half-lives. It stays the same as the count fades,
and so does the order of any two scores. A half-life can change at any moment, since it only sets how fast
`now` advances.
"""

from array import array
from math import exp2, inf, log2

ONE = 65536.0
"""A half-life, in the unit of times and scores: fine enough that their whole parts rank them."""
NEVER = -inf
"""The score of a block with no requests."""
MARKS = 1_073_741_789
"""`block % MARKS` is a block's mark, a fingerprint. CPython divides quickly by this prime, under 2**30."""

_FIRST_SLOTS = 1024


def score_of(count: float, now: float) -> float:
    """The score that stands for a count."""
    return now + ONE * log2(count)


def count_of(score: float, now: float) -> float:
    """What a score has faded to."""
    return exp2((score - now) / ONE)


class ScoreTable:
    """Scores of many blocks in 12 bytes each, at the price of forgetting some.

    A block may lie in either slot of one pair. A newcomer displaces the lower score of the two.
    """

    def __init__(self) -> None:
        self.slots = _FIRST_SLOTS
        self._marks = array("I", [0]) * _FIRST_SLOTS
        self._scores = array("d", [NEVER]) * _FIRST_SLOTS

    def reserve(self, slots: int) -> None:
        """Grow to at least so many slots."""
        while self.slots < slots:
            # Repeating the table leaves each entry where it is looked for. Its twin fades away.
            self._marks *= 2
            self._scores *= 2
            self.slots *= 2

    def get(self, block: int) -> float:
        """A block's score, or `NEVER`."""
        mark = block % MARKS
        slot = mark % self.slots
        if self._marks[slot] == mark:
            return self._scores[slot]
        return self._scores[slot ^ 1] if self._marks[slot ^ 1] == mark else NEVER

    def put(self, block: int, score: float) -> None:
        """Remember a block's score."""
        mark = block % MARKS
        slot = mark % self.slots
        self._scores[slot if self._marks[slot] == mark else self._claim(slot, mark)] = score

    def add(self, block: int, count: int, now: float) -> float:
        """Count requests for a block. Returns its new score."""
        mark = block % MARKS
        slot = mark % self.slots
        marks, scores = self._marks, self._scores
        if marks[slot] != mark:
            if marks[slot ^ 1] != mark:
                score = scores[self._claim(slot, mark)] = now if count == 1 else score_of(count, now)
                return score
            slot ^= 1
        score = scores[slot] = now + ONE * log2(exp2((scores[slot] - now) / ONE) + count)
        return score

    def _claim(self, slot: int, mark: int) -> int:
        """The slot for a mark that is not in the first one of its pair."""
        other = slot ^ 1
        if self._marks[other] == mark:
            return other
        scores = self._scores
        if scores[other] < scores[slot]:
            slot = other
        self._marks[slot] = mark
        scores[slot] = NEVER
        return slot
