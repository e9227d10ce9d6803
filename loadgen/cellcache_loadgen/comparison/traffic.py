"""What a log asks of the backhaul with no cache, in all and hour by hour. Exact, even in a sampled sweep."""

from dataclasses import dataclass

import numpy as np

from cellcache_loadgen.comparison.blocks import Floats, Integers
from cellcache_loadgen.traces import Trace

HOUR = 3600
_YEAR_1990 = 631_152_000
_LEAST_COUNTED = 0.25
"""The hour in which counting starts is left out if less than this share of its bytes is counted."""


@dataclass(frozen=True)
class Traffic:
    """The arrays have an entry for each clock hour with a request. A log under an hour long has one."""

    first_time: float
    counted_time: float
    """When the warm-up ends."""
    last_time: float
    warm_up_rows: int
    counted_rows: int
    hour_rows: Integers
    """The row at which each hour starts."""
    hour_times: Floats
    hour_seconds: Floats
    """Under an hour where the log covers only a part."""
    hour_bytes: Floats
    counted_bytes: Floats

    @classmethod
    def of(cls, trace: Trace, warm_up_rows: int, object_size: int) -> "Traffic":
        first, last = float(trace.time[0]), float(trace.time[-1])
        if last - first < HOUR:
            rows, times, seconds = np.array([0]), np.array([first]), np.array([max(1.0, last - first)])
        else:
            hour = trace.time // HOUR
            rows = np.concatenate(([0], 1 + np.flatnonzero(hour[1:] != hour[:-1])))
            times = hour[rows] * HOUR
            # A few seconds at either end must not pass for an hour's rate.
            seconds = np.maximum(HOUR / 2, np.minimum(times + HOUR, last) - np.maximum(times, first))
        sent = trace.sent(object_size).astype(np.float64)
        whole = np.add.reduceat(sent, rows)
        sent[:warm_up_rows] = 0
        return cls(
            first_time=first,
            counted_time=float(trace.time[warm_up_rows]),
            last_time=last,
            warm_up_rows=warm_up_rows,
            counted_rows=len(trace) - warm_up_rows,
            hour_rows=rows,
            hour_times=times,
            hour_seconds=seconds,
            hour_bytes=whole,
            counted_bytes=np.add.reduceat(sent, rows),
        )

    @property
    def dated(self) -> bool:
        """Whether times count from 1970, and not from some start of the log's own."""
        return self.first_time > _YEAR_1990

    @property
    def short(self) -> bool:
        """Whether the log has no full hour, so that its rates are means over all of it."""
        return self.last_time - self.first_time < HOUR

    @property
    def served_bytes(self) -> int:
        """In the counted rows."""
        return int(self.counted_bytes.sum())

    @property
    def whole_rates(self) -> Floats:
        """Bytes a second in each hour of the log, with its warm-up."""
        return self.hour_bytes / self.hour_seconds

    @property
    def first_counted_hour(self) -> int:
        hour = int(self.hour_of(np.array([self.warm_up_rows]))[0])
        barely = self.counted_bytes[hour] < _LEAST_COUNTED * self.hour_bytes[hour]
        return min(hour + int(barely), len(self.hour_rows) - 1)

    def hour_of(self, rows: Integers) -> Integers:
        return np.searchsorted(self.hour_rows, rows, side="right") - 1

    def rates(self, fetched: Floats) -> Floats:
        """Bytes a second in each hour, from the bytes fetched for its counted rows; 0 during the warm-up.

        The hour in which counting starts is taken to be, all through, as its counted part is.
        """
        if self.short:
            return fetched / max(1.0, self.last_time - self.counted_time)
        share = np.divide(fetched, self.counted_bytes, np.zeros(len(fetched)), where=self.counted_bytes > 0)
        share[: self.first_counted_hour] = 0
        return share * self.whole_rates
