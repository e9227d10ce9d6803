"""Choose a half-life by replaying a sample of recent requests under several."""

from array import array

import numpy as np
from numpy.typing import NDArray

HALF_LIVES = np.array([0.1, 0.3, 0.7, 1.5, 3.0, 6.0, 12.0, 24.0])
"""The candidates, in turnovers. A turnover is as many misses as the cache holds blocks."""
FIRST_HALF_LIFE = 3.0

_SAMPLED_BLOCKS = 64
"""A larger cache is sampled down to between this and twice as many blocks."""
_LOG_TURNOVERS = 32
_MAX_LOG = 8192
"""Bounds the time that tuning takes from one request to a few milliseconds."""
_MIN_ROUND = 128
_CHECKPOINTS = 5
_MEMORY = 0.7
"""The weight that earlier rounds keep at each new one."""
_DOUBT = 2.0 * np.abs(np.log2(HALF_LIVES / FIRST_HALF_LIFE))
"""The hits that a candidate must gain, so that chance does not choose a far one."""


class Tuner:
    """Logs the requests for a fixed sample of blocks, and now and then scores each half-life on the log."""

    def __init__(self) -> None:
        self.half_life = FIRST_HALF_LIFE
        self.mask = 0
        """The sample is the blocks whose marks have none of these bits."""
        self._marks = array("q")
        self._times = array("d")
        self._scored = 0
        self._due = _MIN_ROUND
        self._hits = np.zeros(len(HALF_LIVES))

    def log(self, mark: int, turnovers: float, held: int) -> None:
        """Note a request for a sampled block, while the cache holds `held` blocks."""
        self._marks.append(mark)
        self._times.append(turnovers)
        if len(self._marks) >= self._due:
            self._tune(held)

    def _tune(self, held: int) -> None:
        marks, times = np.array(self._marks), np.array(self._times)
        if times[-1] > times[self._scored]:
            hits = _replay(marks, times, max(1, held // (self.mask + 1)), self._scored)
            self._hits = _MEMORY * self._hits + hits
            self.half_life = float(HALF_LIVES[np.argmax(self._hits - _DOUBT)])

        self.mask = (1 << max(0, (held // _SAMPLED_BLOCKS).bit_length() - 1)) - 1
        keep = (marks & self.mask == 0) & (times > times[-1] - _LOG_TURNOVERS)
        self._marks = array("q", marks[keep][-_MAX_LOG:].tobytes())
        self._times = array("d", times[keep][-_MAX_LOG:].tobytes())
        self._scored = len(self._marks)
        self._due = self._scored + max(_MIN_ROUND, self._scored // 2)


def _replay(marks: NDArray[np.int64], times: NDArray[np.float64], room: int, start: int) -> NDArray[np.int64]:
    """Estimate each half-life's hits among the requests from `start` on, in a cache of `room` blocks.

    Such a cache holds just the blocks with the highest scores. So a request hits if its block's score is
    above a bar, which rises smoothly and need only be found at a few checkpoints.
    """
    order = np.argsort(marks, kind="stable")
    repeat = np.append(False, np.diff(marks[order]) == 0)
    clock = (times[order] - times[0]) / HALF_LIVES[:, None]
    # Lifting each block far above the one before lets one running sum serve them all.
    lift = np.cumsum(~repeat) * (clock.max() + 64)
    scores = np.logaddexp2.accumulate(clock + lift, axis=1) - lift
    replaced = np.append(np.where(repeat[1:], order[1:], len(marks)), len(marks))

    checkpoints = np.linspace(start, len(marks) - 1, _CHECKPOINTS).astype(int)
    bars = np.empty((len(HALF_LIVES), _CHECKPOINTS))
    for column, checkpoint in enumerate(checkpoints):
        latest = scores[:, (order <= checkpoint) & (replaced > checkpoint)]
        bars[:, column] = np.partition(latest, -room)[:, -room] if latest.shape[1] > room else 0.0

    asked = np.flatnonzero(repeat & (order >= start))
    when, known = times[order[asked]], times[checkpoints]
    return np.array(
        [
            np.count_nonzero(before >= np.interp(when, known, bar) - 1e-6)
            for before, bar in zip(scores[:, asked - 1], bars, strict=True)
        ]
    )
