"""The pool's recent totals, kept in memory for the dashboard."""

from collections import deque

from cellcache_services.controller.views import Point

STEP_SECONDS = 2
LONGEST_SECONDS = 24 * 3600
_FINE_SECONDS = 3600
_COARSE_STEP_SECONDS = 60


class Series:
    """A point every two seconds for an hour, and one a minute for a day."""

    def __init__(self) -> None:
        self._fine: deque[Point] = deque(maxlen=_FINE_SECONDS // STEP_SECONDS)
        self._coarse: deque[Point] = deque(maxlen=LONGEST_SECONDS // _COARSE_STEP_SECONDS)

    def add(self, point: Point) -> None:
        self._fine.append(point)
        if not self._coarse or point.time - self._coarse[-1].time >= _COARSE_STEP_SECONDS:
            self._coarse.append(point)

    def last(self, seconds: float, now: float) -> list[Point]:
        points = self._fine if seconds <= _FINE_SECONDS else self._coarse
        return [point for point in points if point.time >= now - seconds]
