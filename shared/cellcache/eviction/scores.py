"""Request counts that fade, kept so that time passing never has to touch them.

Time is counted in half-lives. The score of a count `c` at time `now` is `now + log2(c)`, which stays the
same as the count fades: so does the order of any two scores. A half-life can change at any moment, since
it only sets how fast `now` advances. Both are integers, with `ONE` to a half-life.
"""

from array import array
from math import log2

ONE = 1 << 16
NEVER = -(1 << 62)
"""The score of a block with no requests."""

_FINGERPRINT = (1 << 32) - 1
_GOLDEN = 0x9E3779B1
_FIRST_SLOTS = 1024


def score_of(count: float, now: int) -> int:
    """The score that stands for a count."""
    return now + int(ONE * log2(count))


def count_of(score: int, now: int) -> float:
    """What a score has faded to."""
    return 2.0 ** ((score - now) / ONE)


def fingerprint(block: int) -> int:
    """32 well-mixed bits of a block's id."""
    return ((block >> 64) + (block & _FINGERPRINT) * _GOLDEN) & _FINGERPRINT


class ScoreTable:
    """Scores of many blocks in 12 bytes each, at the price of forgetting some.

    A block may lie in either slot of one pair. A newcomer displaces the lower score of the two.
    """

    def __init__(self) -> None:
        self._fingerprints = array("I", [0]) * _FIRST_SLOTS
        self._scores = array("q", [NEVER]) * _FIRST_SLOTS
        self._mask = _FIRST_SLOTS - 1

    def reserve(self, slots: int) -> None:
        """Grow to at least so many slots."""
        while self._mask + 1 < slots:
            # Repeating the table leaves each entry where the longer mask looks. Its twin fades away.
            self._fingerprints *= 2
            self._scores *= 2
            self._mask = len(self._scores) - 1

    def get(self, block: int) -> int:
        """A block's score, or `NEVER`."""
        mark = fingerprint(block)
        slot = mark & self._mask
        if self._fingerprints[slot] == mark:
            return self._scores[slot]
        return self._scores[slot ^ 1] if self._fingerprints[slot ^ 1] == mark else NEVER

    def put(self, block: int, score: int) -> None:
        """Remember a block's score."""
        self._scores[self._claim(block)] = score

    def add(self, block: int, count: int, now: int) -> float:
        """Count requests for a block. Returns its new count."""
        slot = self._claim(block)
        total = 2.0 ** ((self._scores[slot] - now) / ONE) + count
        self._scores[slot] = now + int(ONE * log2(total))
        return total

    def _claim(self, block: int) -> int:
        mark = fingerprint(block)
        marks = self._fingerprints
        slot = mark & self._mask
        if marks[slot] == mark:
            return slot
        other = slot ^ 1
        if marks[other] == mark:
            return other
        scores = self._scores
        if scores[other] < scores[slot]:
            slot = other
        marks[slot] = mark
        scores[slot] = NEVER
        return slot
