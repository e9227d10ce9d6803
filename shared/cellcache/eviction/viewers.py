"""Where viewers are in each title, and so how soon a block will be asked for.

Nobody is named. A request for one step of a sequence moves on a viewer who was at the step before, and else
is a new viewer. Time is counted in the requests that this cell sees.
"""

from bisect import bisect_left, insort
from math import exp

from cellcache.block_ids import position_of

STRIDE = 8
"""A cell hears of a viewer in another cell's part of a title at every step that is a multiple of this."""

_PATIENCE = 4
"""A viewer who takes this many times as long as usual over a step has left."""
_GRACE = 16
"""Requests, for a cell with so few viewers that their pace is nearly nothing."""
_PACE_MEMORY = 64
"""Steps."""
_PRIOR_STEPS = 32
"""A title's own record counts as much as that of all titles once its viewers have taken so many steps."""
_MAX_STEPS = 4096
_MAX_RECORDS = 4096
_SPARE_VIEWERS = 64

_Viewer = tuple[int, int, int]
"""The step at which a viewer was last seen, the time, and the steps until the next sighting."""


class _Record:
    """How many steps viewers have taken, and how many viewers left before the furthest that any reached."""

    __slots__ = ("furthest", "leaves", "steps")

    def __init__(self) -> None:
        self.steps = self.leaves = 0.0
        self.furthest = 0

    def add(self, steps: int, position: int) -> None:
        self.steps += steps
        if position > self.furthest:
            self.furthest = position
        if self.steps > _MAX_STEPS:
            self.steps /= 2
            self.leaves /= 2


class Viewers:
    """Follows viewers through the blocks that one cell is home to, and through those that lead up to them."""

    def __init__(self) -> None:
        self.pace = 1.0
        """The requests that usually pass during one step of a viewer."""
        self._watching: dict[int, list[_Viewer]] = {}
        """By sequence, in order of position."""
        self._records: dict[int, _Record] = {}
        self._overall = _Record()
        self._until_sweep = _SPARE_VIEWERS

    def see(self, block: int, now: int, stride: int = 1) -> bool:
        """Note a viewer at a block, to be heard of again `stride` steps on. Returns whether it is new."""
        sequence, position = position_of(block)
        viewers = self._watching.setdefault(sequence, [])
        index, is_new = bisect_left(viewers, (position,)) - 1, True
        while index >= 0 and (steps := position - viewers[index][0]) <= STRIDE:
            if steps <= viewers[index][2]:
                took = min((now - viewers.pop(index)[1]) / steps, _PATIENCE * self.pace + _GRACE)
                self.pace += (took - self.pace) / _PACE_MEMORY
                self._record(sequence).add(steps, position)
                self._overall.add(steps, 0)
                is_new = False
                break
            index -= 1
        self._until_sweep -= is_new
        insort(viewers, (position, now, stride))
        if self._until_sweep <= 0:
            self._sweep(now)
        return is_new

    def prospect(self, block: int, now: int) -> tuple[float, float] | None:
        """For the nearest viewer behind a block: the chance of getting there, and the time that it takes."""
        sequence, position = position_of(block)
        viewers = self._watching.get(sequence)
        if not viewers:
            return None
        for index in reversed(range(bisect_left(viewers, (position,)))):
            if self._has_left(viewers[index], now):
                self._count_leaving(sequence, viewers.pop(index))
                continue
            steps = position - viewers[index][0]
            return exp(-steps * self._leaving_rate(sequence)), steps * max(1.0, self.pace)
        return None

    def _leaving_rate(self, sequence: int) -> float:
        usual = (self._overall.leaves + 1) / (self._overall.steps + _PRIOR_STEPS)
        own = self._records.get(sequence)
        return usual if own is None else (own.leaves + usual * _PRIOR_STEPS) / (own.steps + _PRIOR_STEPS)

    def _has_left(self, viewer: _Viewer, now: int) -> bool:
        return now - viewer[1] > (_PATIENCE + 1.5 * (viewer[2] - 1)) * self.pace + _GRACE

    def _count_leaving(self, sequence: int, viewer: _Viewer) -> None:
        record = self._records.get(sequence)
        if record is not None and viewer[0] < record.furthest:
            record.leaves += 1
            self._overall.leaves += 1

    def _record(self, sequence: int) -> _Record:
        records = self._records
        record = records[sequence] = records.pop(sequence) if sequence in records else _Record()
        if len(records) > _MAX_RECORDS:
            del records[next(iter(records))]
        return record

    def _sweep(self, now: int) -> None:
        """Forget those who have left. It runs again when as many have come as are watching now."""
        watching: dict[int, list[_Viewer]] = {}
        for sequence, viewers in self._watching.items():
            for viewer in viewers:
                if self._has_left(viewer, now):
                    self._count_leaving(sequence, viewer)
                else:
                    watching.setdefault(sequence, []).append(viewer)
        self._watching = watching
        self._until_sweep = sum(map(len, watching.values())) + _SPARE_VIEWERS
