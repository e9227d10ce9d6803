"""Choose a half-life by running a shadow cache for each of several on a sample of the requests.

A shadow holds just the blocks with the highest scores. So it needs no queue: a request hits if its block's
score is above a bar, which rises smoothly. That lets numpy run all shadows at once, a round at a time.
"""

from array import array

import numpy as np
from numpy.typing import NDArray

HALF_LIVES = np.array([0.1, 0.3, 0.75, 1.5, 3.0, 15.0])
"""The candidates, in turnovers. A turnover is as many misses as the cache holds blocks.

A long one wins at first and loses as stale blocks gather, so it stands far apart: it must win clearly.
"""
FIRST_HALF_LIFE = 3.0

_SAMPLED_BLOCKS = 64
"""A larger cache is sampled down to between this and twice as many blocks."""
_KNOWN_PER_BLOCK = 8
"""Scores that the shadows keep for each block that they hold."""
_ROUND = 320
"""Sampled requests."""
_MEMORY = 8.0
"""Turnovers after which a shadow's hit counts half."""
_DOUBT = 2.0 * np.abs(np.log2(HALF_LIVES / FIRST_HALF_LIFE))
"""The hits that a candidate must gain, so that chance does not choose a far one."""


class Tuner:
    """Scores here are logarithms of counts, as of the start of the round: a row for each half-life."""

    def __init__(self) -> None:
        self.half_life = FIRST_HALF_LIFE
        self.mask = 0
        """The sample is the blocks whose marks have none of these bits."""
        self._marks = array("q")
        self._times = array("d")
        self._missed_sizes = array("q")
        self._start = 0.0
        self._known = np.empty(0, np.int64)
        self._sizes = np.empty(0)
        """Of the known blocks; 0 for one that has not missed since it joined the sample."""
        self._scores = np.empty((len(HALF_LIVES), 0))
        self._bars: NDArray[np.float64] | None = None
        self._hits = np.zeros(len(HALF_LIVES))

    def log(self, mark: int, turnovers: float, held: int, size: int = 0) -> None:
        """Note a request for a sampled block, while the cache holds `held` blocks. A miss tells its size."""
        self._missed_sizes.append(size)
        self._marks.append(mark)
        self._times.append(turnovers - self._start)
        if len(self._marks) < _ROUND:
            return
        room = max(1, held // (self.mask + 1))
        hits = self._run_round(np.array(self._marks), np.array(self._times), room)
        self._hits = self._hits * 0.5 ** (self._times[-1] / _MEMORY) + hits
        self.half_life = float(HALF_LIVES[np.argmax(self._hits - _DOUBT)])
        self.mask = (1 << max(0, (held // _SAMPLED_BLOCKS).bit_length() - 1)) - 1
        self._forget(room)
        self._start = turnovers
        del self._marks[:], self._times[:], self._missed_sizes[:]

    def _run_round(
        self, marks: NDArray[np.int64], times: NDArray[np.float64], room: int
    ) -> NDArray[np.float64]:
        """Weigh each shadow's hits by size, and bring its scores and its bar to the end of the round."""
        length = times[-1]
        order = np.argsort(marks, kind="stable")
        marks, times = marks[order], times[order]
        first = np.append(True, marks[1:] != marks[:-1])
        columns = self._columns(marks[first])[np.cumsum(first) - 1]
        earlier = self._scores[:, columns]
        np.maximum.at(self._sizes, columns, np.array(self._missed_sizes)[order])
        sizes = self._sizes[columns]
        weights = np.where(sizes > 0, sizes / max(1.0, sizes.sum() / max(1, np.count_nonzero(sizes))), 1.0)

        clock = times / HALF_LIVES[:, None]
        # Lifting each block far above the one before lets one running sum serve them all.
        lift = np.cumsum(first) * (length / HALF_LIVES[0] + 64)
        after = np.logaddexp2(np.logaddexp2.accumulate(clock + lift, axis=1) - lift, earlier)
        before = np.where(first, earlier, np.roll(after, 1, axis=1))
        last = np.roll(first, -1)
        self._scores[:, columns[last]] = after[:, last]

        hits = np.zeros(len(HALF_LIVES))
        elapsed = length / HALF_LIVES[:, None]
        if len(self._known) > room:
            bars = np.partition(self._scores, -room)[:, [-room]]
            if self._bars is not None and length:
                passing = self._bars + (bars - self._bars) * (times / length)
                hits = ((before >= passing - 1e-6) * weights).sum(axis=1)
            self._bars = bars - elapsed
        self._scores -= elapsed
        return hits

    def _columns(self, marks: NDArray[np.int64]) -> NDArray[np.intp]:
        """Where the scores of these marks, given in order, stand. New ones get a place."""
        places = np.searchsorted(self._known, marks)
        new = np.append(self._known, -1)[places] != marks
        self._known = np.insert(self._known, places[new], marks[new])
        self._sizes = np.insert(self._sizes, places[new], 0)
        self._scores = np.insert(self._scores, places[new], -np.inf, axis=1)
        return places + np.cumsum(new) - new

    def _forget(self, room: int) -> None:
        """Drop the blocks that have left the sample, and those furthest below every bar."""
        keep = self._known & self.mask == 0
        most = _KNOWN_PER_BLOCK * room
        if self._bars is not None and len(keep) > 2 * most:
            keep[np.argsort((self._scores - self._bars).max(axis=0), kind="stable")[:-most]] = False
        if not keep.all():
            self._known, self._sizes, self._scores = (
                self._known[keep],
                self._sizes[keep],
                self._scores[:, keep],
            )
