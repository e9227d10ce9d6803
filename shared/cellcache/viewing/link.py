"""The link that a pool shares: its capacity, given or measured, and what each cell is told of the others."""

from collections import deque
from statistics import median_low

from cellcache.messages import HEARTBEAT_SECONDS, LinkShare, LinkUse, Viewing
from cellcache.viewing import fitting
from cellcache.viewing.urgency import together

REPORT_SECONDS = 0.25
_REPORTS_A_SECOND = 100
"""Cells that use the link report more often than they send heartbeats, up to this many in all."""
_SAMPLE_SECONDS = 0.2
_SAMPLES = 6
_BUSY = 0.8
_RECOVERY = 1.02
"""A second."""
_AUDIENCES = 128
_FORGET_SECONDS = 600
_LEAST_CAPACITY = 64_000


class Capacity:
    """Estimates the link's rate from what crosses it.

    Whatever has crossed can cross, so anything faster raises the estimate. A slow second proves less: the
    origin may be slow with one object, or little was asked. It lowers the estimate only if the link was busy
    and a segment was late. While the link is not busy, a lowered estimate creeps back, since the trouble may
    have passed.
    """

    def __init__(self, given: float | None) -> None:
        self.given = given
        self.estimate = given
        self._best = given or 0.0
        self._while_busy: deque[float] = deque(maxlen=_SAMPLES)
        self._rates: deque[float] = deque(maxlen=_SAMPLES)
        """A rate counts once it has lasted: buffers that empty at once make one second look faster."""
        self._last_busy = self._sampled = 0.0

    def sample(self, use: LinkUse, now: float) -> None:
        elapsed, self._sampled = now - self._sampled, now
        self._rates.append(use.rate)
        if use.busy >= _BUSY:
            self._last_busy = now
            self._while_busy.append(max(use.rate / use.busy, use.fastest, _LEAST_CAPACITY))
        else:
            self._while_busy.clear()
        seen = self._while_busy
        if self.estimate is None:
            self.estimate = seen[-1] if seen else None
        elif now - self._last_busy > _FORGET_SECONDS:
            self.estimate, self._best = self.given, self.given or 0
        elif (proven := max(median_low(self._rates), use.fastest)) > self.estimate:
            self.estimate = min(proven, self.given or proven)
            self._best = max(self._best, self.estimate)
        elif use.late and len(seen) > 2:
            self.estimate = min(self.estimate, max(seen))
        elif not seen and self._best > self.estimate:
            self.estimate = min(self._best, self.estimate * _RECOVERY ** min(elapsed, 60))


class SharedLink:
    """Takes in the cells' reports. A controller has one for its pool, and a cell without one has its own."""

    def __init__(self, given: float | None, heartbeat_seconds: float = HEARTBEAT_SECONDS) -> None:
        self.capacity = Capacity(given)
        self._reports: dict[str, tuple[float, Viewing]] = {}
        self._in_use: dict[str, Viewing] = {}
        """The latest reports that speak of any traffic or audience."""
        self._heartbeat_seconds = heartbeat_seconds
        self._sampled = -_SAMPLE_SECONDS
        self._crowd: LinkShare | None = None

    def hear(self, cell: str, viewing: Viewing, now: float) -> None:
        self._reports[cell] = now, viewing
        if viewing.audiences or viewing.link.rate or any(viewing.link.fills):
            self._in_use[cell] = viewing
        else:
            self._in_use.pop(cell, None)
        if now - self._sampled >= _SAMPLE_SECONDS:
            self._sampled, self._crowd = now, None
            self.capacity.sample(self.use(now), now)

    def reports(self, now: float) -> dict[str, Viewing]:
        """The latest of each cell that still reports."""
        for cell, (heard, _) in list(self._reports.items()):
            if now - heard > 3 * self._heartbeat_seconds:
                del self._reports[cell]
                self._in_use.pop(cell, None)
        return {cell: viewing for cell, (_, viewing) in self._reports.items()}

    def use(self, now: float) -> LinkUse:
        self.reports(now)
        return together(viewing.link for viewing in self._in_use.values())

    def share(self, cell: str) -> LinkShare:
        """What to tell a cell. Its own part is in proportion to its traffic, with the rest split evenly."""
        capacity, users = self.capacity.estimate, len(self._in_use)
        if users * 4 <= _REPORTS_A_SECOND:
            told = self._summary([viewing for other, viewing in self._in_use.items() if other != cell])
        else:  # One summary serves all: among so many, a cell's own part hardly counts twice.
            told = self._crowd = self._crowd or self._summary(list(self._in_use.values()))
        own = self._in_use[cell].link.rate if cell in self._in_use else 0
        share = None
        if capacity is not None:
            used = own + told.others.rate
            share = own * min(1, capacity / max(used, 1)) + max(0, capacity - used) / max(
                1, len(self._reports)
            )
            share = max(share, capacity / max(1, len(self._reports)) / 2)
        seconds = min(self._heartbeat_seconds, max(REPORT_SECONDS, users / _REPORTS_A_SECOND))
        return told.model_copy(update={"capacity": capacity, "share": share, "report_seconds": seconds})

    def _summary(self, reports: list[Viewing]) -> LinkShare:
        audiences = fitting.merged(audience for viewing in reports for audience in viewing.audiences)
        listed, rest = fitting.largest(audiences, _AUDIENCES)
        others = together([*(viewing.link for viewing in reports), LinkUse(other_rate=rest)])
        return LinkShare(others=others, audiences=listed)
