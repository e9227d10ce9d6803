"""What a replay's requests came to, in all and over time."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from hdrh.histogram import HdrHistogram

WINDOW_SECONDS = 0.25
_MOST_POINTS = 240
_LONGEST_MICROSECONDS = 86_400 * 10**6
_STEPS_PER_DOUBLING = 32
"""A window keeps latencies to about 2%: a full histogram for each would take too much memory."""
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9}

WRONG_BODY = "wrong body"


@dataclass
class Window:
    """The requests that were due within one stretch of time."""

    errors: int = 0
    hits: int = 0
    misses: int = 0
    latencies: dict[int, int] = field(default_factory=lambda: defaultdict(int))

    def add(self, other: "Window") -> None:
        self.errors += other.errors
        self.hits += other.hits
        self.misses += other.misses
        for step, count in other.latencies.items():
            self.latencies[step] += count

    def percentile_ms(self, percent: float) -> float | None:
        wanted = sum(self.latencies.values()) * percent / 100
        for step in sorted(self.latencies):
            wanted -= self.latencies[step]
            if wanted <= 0:
                return round(2 ** ((step + 0.5) / _STEPS_PER_DOUBLING) / 1000, 3)
        return None


class Tally:
    """One process's counts. Hits and misses here are what the responses' headers said."""

    def __init__(self) -> None:
        self.requests = 0
        self.errors: Counter[tuple[str, str]] = Counter()
        """By kind and server."""
        self.examples: dict[str, str] = {}
        """The first URL that failed in each way."""
        self.verdicts: Counter[str] = Counter()
        self.server_bytes: Counter[str] = Counter()
        self.retried = 0
        self.without_controller = 0
        self.late = 0
        """Requests that this process, through no fault of the server, sent late."""
        self.capped = 0
        """Requests that waited for a free connection."""
        self.seconds = 0.0
        self.busy = 0.0
        """The share of the time that the busiest process was on a processor."""
        self.windows: dict[int, Window] = defaultdict(Window)
        self._latency = HdrHistogram(1, _LONGEST_MICROSECONDS, 3)

    def count(self, due: float, latency: float) -> Window:
        """Count a request, failed or not: leaving out those that timed out would flatter the tail."""
        microseconds = min(int(latency * 1e6) + 1, _LONGEST_MICROSECONDS)
        self.requests += 1
        self._latency.record_value(microseconds)
        window = self.windows[int(due / WINDOW_SECONDS)]
        window.latencies[int(math.log2(microseconds) * _STEPS_PER_DOUBLING)] += 1
        return window

    def add(self, other: "Tally") -> None:
        for name in ("requests", "retried", "without_controller", "late", "capped"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in ("errors", "verdicts", "server_bytes", "examples"):
            getattr(self, name).update(getattr(other, name))
        self.seconds, self.busy = max(self.seconds, other.seconds), max(self.busy, other.busy)
        for index, window in other.windows.items():
            self.windows[index].add(window)
        if other.requests:
            self._latency.add(other._latency)

    def whole(self) -> Window:
        whole = Window()
        for window in self.windows.values():
            whole.add(window)
        return whole

    def latency_ms(self) -> dict[str, float]:
        values = {name: self._latency.get_value_at_percentile(at) for name, at in _PERCENTILES.items()}
        return {
            name: value / 1000 for name, value in (values | {"max": self._latency.get_max_value()}).items()
        }

    def timeline(self) -> list[dict[str, Any]]:
        """A point for each stretch in which requests were due; stretches grow with the run."""
        joined = max(self.windows, default=0) // _MOST_POINTS + 1
        joined = max(joined, min(4, max(self.windows, default=0) // 20))  # a whole second, given 20 points
        stretches: dict[int, Window] = defaultdict(Window)
        for index, window in self.windows.items():
            stretches[index // joined].add(window)
        return [
            {
                "time": index * joined * WINDOW_SECONDS,
                "requests": sum(window.latencies.values()),
                "errors": window.errors,
                "gdr": window.misses / known if (known := window.hits + window.misses) else None,
                "p50_ms": window.percentile_ms(50),
                "p99_ms": window.percentile_ms(99),
            }
            for index, window in sorted(stretches.items())
        ]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latency": self._latency.encode()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _latency=HdrHistogram.decode(state["_latency"]))
