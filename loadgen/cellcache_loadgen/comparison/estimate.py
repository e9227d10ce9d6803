"""From the simulation of a sample to figures for the whole log, with their error.

Requests fall into classes: the first for its object, and the others by how popular the object is. The sample
tells what share of each class's bytes is fetched, and the whole log tells how many bytes each class has in
each hour. So it matters little whether the one most popular video happened to be drawn. What the classes do
not explain is scaled up from the sample, and its spread among objects gives the error.
"""

from dataclasses import dataclass, replace

import numpy as np

from cellcache_loadgen.comparison.blocks import Floats
from cellcache_loadgen.comparison.sampling import Sample
from cellcache_loadgen.comparison.traffic import Traffic
from cellcache_loadgen.result import Result
from cellcache_loadgen.traces import Trace

_STANDARD_ERRORS = 2
"""For about 95% confidence."""
_FIRST_REQUEST = 0
_THINNING_ERROR = 0.25
"""Of the misses inferred for dropped requests. Thinning hides bursts, so allow for more than chance."""


@dataclass(frozen=True)
class Estimate:
    """One simulation, as it stands for the whole log. The errors are 0 if nothing was sampled."""

    result: Result
    rates: Floats
    """Backhaul in bytes a second, for each hour of the log's `Traffic`."""
    error_bytes: float = 0
    peak_error: float = 0

    @property
    def backhaul(self) -> int:
        return self.result.origin_bytes or 0

    @property
    def peak(self) -> float:
        """Bytes a second in its own busiest hour."""
        return float(self.rates.max())


class Estimator:
    """Holds what all the simulations of one sample have in common."""

    def __init__(self, trace: Trace, traffic: Traffic, sample: Sample, object_size: int) -> None:
        self._traffic, self._sample = traffic, sample
        counted = slice(sample.warm_up_rows, None)
        self._hour = traffic.hour_of(sample.rows[counted])
        if sample.is_whole:
            return
        first_rows = np.full(len(trace.objects), len(trace))
        np.minimum.at(first_rows, trace.object, np.arange(len(trace)))
        classes = (1 + sample.popularity).astype(np.int8)[trace.object]
        classes[first_rows[first_rows < len(trace)]] = _FIRST_REQUEST
        self._class = classes[sample.rows[counted]]
        self._run = sample.runs[counted]
        self._thinning = sample.thinning[counted]
        self._sent = sample.trace.sent()[counted] * self._thinning

        rows = slice(traffic.warm_up_rows, None)
        self._class_requests = np.bincount(classes[rows]).astype(np.float64)
        shape = len(traffic.hour_rows), len(self._class_requests)
        place = traffic.hour_of(np.arange(traffic.warm_up_rows, len(trace))) * shape[1] + classes[rows]
        by_place = np.bincount(place, trace.take(rows).sent(object_size), shape[0] * shape[1])
        self._class_bytes = by_place.reshape(shape)

    def estimate(self, result: Result, capacity_bytes: int) -> Estimate:
        """The result is of shrunken cells, and `capacity_bytes` is that of the real ones."""
        fetched, traffic, share = result.fetched, self._traffic, self._sample.share
        assert fetched is not None
        result = replace(result, fetched=None, details={**result.details, "capacity_bytes": capacity_bytes})
        hours = len(traffic.hour_rows)
        if self._sample.is_whole:
            return Estimate(result, traffic.rates(np.bincount(self._hour, fetched, hours).astype(np.float64)))

        weights = self._thinning
        missed = self._shares(fetched * weights, self._sent)
        explained = self._class_bytes @ missed
        residual = fetched * weights - missed[self._class] * self._sent
        rates = traffic.rates(np.maximum(0, explained + np.bincount(self._hour, residual, hours) / share))
        busiest = int(rates.argmax())
        misses = float(self._class_requests @ self._shares((fetched > 0) * weights, self._thinning))
        return Estimate(
            self._scaled(result, round(explained.sum()), round(misses)),
            rates,
            self._error(residual) + _THINNING_ERROR * float(fetched @ (weights - 1)) / share,
            traffic.rates(np.full(hours, self._error(residual * (self._hour == busiest))))[busiest],
        )

    def _shares(self, part: np.ndarray, whole: Floats) -> Floats:
        """For each class, the sample's ratio of one column to another."""
        count = len(self._class_requests)
        parts, wholes = np.bincount(self._class, part, count), np.bincount(self._class, whole, count)
        shares = np.ones(count)
        for index in range(1, count) if not wholes[_FIRST_REQUEST] else range(count):
            # A class that was not drawn is fetched as often as the one below, which is read half as often.
            shares[index] = parts[index] / wholes[index] if wholes[index] else shares[index - 1] / 2
        return shares

    def _error(self, residual: Floats) -> float:
        share = self._sample.share
        by_run = np.bincount(self._run, residual)
        return _STANDARD_ERRORS * float(np.sqrt((1 - share) * (by_run**2).sum())) / share

    def _scaled(self, result: Result, origin_bytes: int, misses: int) -> Result:
        requests, offered = int(self._class_requests.sum()), self._sample.trace.sent()
        more_requests = requests / result.requests
        more_sent = self._traffic.served_bytes / max(1, int(offered[self._sample.warm_up_rows :].sum()))
        more_fetched = origin_bytes / max(1, result.origin_bytes or 0)
        details = dict(result.details)
        details["timeline"] = [
            window
            | {
                "requests": round(window["requests"] * more_requests),
                "origin_bytes": round(window["origin_bytes"] * more_fetched),
            }
            for window in details["timeline"]
        ]
        if lost := details.get("lost"):
            details["lost"] = lost | {"after_requests": round(lost["after_requests"] * more_requests)}
        for key in ("preload_bytes", "warm_up_preload_bytes"):
            details[key] = round(details[key] / self._sample.share)
        return Result(
            requests=requests,
            errors=round(result.errors * more_requests),
            misses=misses,
            served_bytes=round(result.served_bytes * more_sent),
            origin_bytes=origin_bytes,
            peer_bytes=round((result.peer_bytes or 0) * more_sent),
            cell_bytes={cell: round(sent * more_sent) for cell, sent in result.cell_bytes.items()},
            details=details,
        )
