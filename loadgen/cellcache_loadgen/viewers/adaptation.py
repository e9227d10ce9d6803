"""How a modelled player chooses a rendition, and what its viewer sees. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

_JUDGED_AFTER_SECONDS = 0.5


@dataclass(frozen=True)
class PlayerModel:
    """A throughput-based player. It starts on the lowest rendition, and plays once it has one segment."""

    margin: float = 0.8
    """It takes the best rendition under this part of its measured throughput."""
    buffer_seconds: float = 20
    half_life: float = 3
    """Seconds of downloading after which a measurement counts half. Zero: only the last segment counts."""
    silent_seconds: float = 8
    """It gives a request up after this long without a byte."""
    attempts: int = 3
    """The playback fails after this many failed requests in a row."""
    segments: int | None = None
    """It leaves after this many, or else at the end."""


class Throughput:
    """The lower of a fast and a slow moving average, each weighted by download time, as in hls.js."""

    def __init__(self, model: PlayerModel) -> None:
        self._model = model
        self._means = [0.0, 0.0]
        self._weights = [0.0, 0.0]

    def sample(self, size: int, seconds: float) -> None:
        seconds = max(seconds, 0.001)
        for index, half_life in enumerate((self._model.half_life, 3 * self._model.half_life)):
            kept = 0.5 ** (seconds / half_life) if half_life else 0
            self._means[index] = kept * self._means[index] + (1 - kept) * 8 * size / seconds
            self._weights[index] = kept * self._weights[index] + 1 - kept

    def choose(self, bitrates: Sequence[int], at_most: float | None = None) -> int:
        """An index into rising bit rates."""
        if not self._weights[0]:
            return 0
        rate = min(mean / weight for mean, weight in zip(self._means, self._weights, strict=True))
        limit = self._model.margin * (rate if at_most is None else min(rate, at_most))
        return max((index for index, bitrate in enumerate(bitrates) if bitrate <= limit), default=0)


def should_abandon(received: int, size: float, elapsed: float, buffered: float) -> bool:
    """Whether a download, at its rate so far, would outlast the buffer."""
    if elapsed < _JUDGED_AFTER_SECONDS:
        return False
    return (size - received) * elapsed > buffered * received if received else elapsed > buffered


class Screen:
    """What the viewer sees as segments arrive: a start, then stalls whenever the buffer is empty."""

    def __init__(self) -> None:
        self.started: float | None = None
        self.stalls = 0
        self.stalled_seconds = 0.0
        self._runs_out = 0.0

    def buffered(self, now: float) -> float:
        return max(0.0, self._runs_out - now)

    def add(self, seconds: float, now: float) -> None:
        """A segment has arrived."""
        self.stop(now)
        self.started = now if self.started is None else self.started
        self._runs_out = max(self._runs_out, now) + seconds

    def stop(self, now: float) -> None:
        """Count the stall that is in progress, if any."""
        if self.started is not None and now > self._runs_out:
            self.stalls += 1
            self.stalled_seconds += now - self._runs_out
            self._runs_out = now
