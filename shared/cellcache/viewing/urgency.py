"""Which fills go first on the link, and a meter of one cell's use of it."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cellcache.messages import LinkUse
from cellcache.sizes import KIB

WINDOW_SECONDS = 1.0
_BURST = 64 * KIB
"""What a link may let through at once, which says nothing of its rate."""
_COMFORT = 2
"""A segment should arrive this many times as fast as it plays."""
_JUDGED_AFTER_SECONDS = 0.5
_STOOD_STILL_SECONDS = 0.6
_IDLE_SECONDS = 1


class Urgency(IntEnum):
    """Whom a fill is for, the most urgent first."""

    STALLING = 0
    """A viewer who is starting, or has little buffered."""
    VIEWER = 1
    PREFETCH = 2
    PRELOAD = 3


_WEIGHTS = (64, 16, 2, 1)


class Need(NamedTuple):
    """Why an object is wanted."""

    urgency: Urgency = Urgency.VIEWER
    bitrate: int = 0
    """Of the video rendition that it is a segment of."""
    patience: float | None = None
    """For a viewer's segment: the seconds for which its fill may give way, after which it is urgent too."""


def _is_outranked(urgency: Urgency, fills: Iterable[int]) -> bool:
    """Whether a more urgent fill is in progress, given their number at each urgency."""
    return any(count for count, _ in zip(fills, range(urgency), strict=False))


def allowed_rate(urgency: Urgency, fills: tuple[int, ...], capacity: float | None) -> float | None:
    """The bit/s to which a fill keeps.

    The most urgent in progress have no limit, so the link is never idle.
    """
    if capacity is None or not _is_outranked(urgency, fills):
        return None
    total = sum(weight * count for weight, count in zip(_WEIGHTS, fills, strict=True))
    return capacity * _WEIGHTS[urgency] / max(total, _WEIGHTS[urgency])


def together(uses: Iterable[LinkUse]) -> LinkUse:
    """The use of several cells as one. Their busy times are taken to be independent."""
    uses = list(uses)
    stalling, viewer, prefetch, preload = (sum(use.fills[urgency] for use in uses) for urgency in Urgency)
    return LinkUse(
        rate=sum(use.rate for use in uses),
        other_rate=sum(use.other_rate for use in uses),
        spare_rate=sum(use.spare_rate for use in uses),
        fastest=max((use.fastest for use in uses), default=0),
        busy=1 - math.prod(1 - use.busy for use in uses),
        late=any(use.late for use in uses),
        fills=(stalling, viewer, prefetch, preload),
    )


@dataclass(eq=False, slots=True)
class Transfer:
    """One response from the origin, as the meter sees it."""

    need: Need
    asked: float
    moved: float
    size: int = 0
    waited: float = 0
    """Seconds spent waiting for its bytes."""
    waiting_since: float | None = None


class _Totals(NamedTuple):
    time: float
    busy: float
    bytes: tuple[int, int, int]
    """All, other and spare, as in `LinkUse`."""
    fastest: float
    late: bool


class Meter:
    """Counts time as busy only while a fill waits for bytes that the origin has ready.

    A fill that is held back, or whose viewer is slow, is not waiting. A response of unknown length may be a
    live one that the origin is still making, so the caller counts its bytes but not its waits.
    """

    def __init__(self, now: float) -> None:
        self.transfers: set[Transfer] = set()
        self._waiting = 0
        self._busy = self._fastest = 0.0
        self._busy_since = now
        self._all = self._other = self._spare = 0
        self._late = False
        self._history = deque([_Totals(now, 0, (0, 0, 0), 0, False)])

    def begin(self, need: Need, now: float) -> Transfer:
        self.transfers.add(transfer := Transfer(need, now, now))
        return transfer

    def wait(self, transfer: Transfer, now: float) -> None:
        """A fill has begun to wait for bytes."""
        if not self._waiting:
            self._busy_since = now
        self._waiting += 1
        transfer.waiting_since = now

    def receive(self, transfer: Transfer, size: int, now: float) -> None:
        """Its wait is over, with this many bytes."""
        if transfer.waiting_since is not None:
            transfer.waited += now - transfer.waiting_since
            transfer.waiting_since = None
            self._waiting -= 1
            if not self._waiting:
                self._busy += now - self._busy_since
        transfer.size, transfer.moved = transfer.size + size, now
        self._all += size
        if transfer.need.urgency >= Urgency.PREFETCH:
            self._spare += size
        elif not transfer.need.bitrate:
            self._other += size

    def end(self, transfer: Transfer, now: float) -> None:
        if transfer in self.transfers:
            self.receive(transfer, 0, now)
            self.transfers.remove(transfer)
            self._late |= _is_late(transfer)
            if now > transfer.asked and transfer.size >= 2 * _BURST:
                self._fastest = max(self._fastest, 8 * (transfer.size - _BURST) / (now - transfer.asked))

    def fills(self, now: float) -> tuple[int, int, int, int]:
        """How many at each urgency are taking bytes.

        One for a paused viewer, or a silent one, holds nobody up.
        """
        counts = [0, 0, 0, 0]
        for transfer in self.transfers:
            counts[transfer.need.urgency] += now - transfer.moved < _IDLE_SECONDS
        return counts[0], counts[1], counts[2], counts[3]

    def read(self, now: float) -> LinkUse:
        """The use over the last second or so. Call it a few times a second."""
        history = self._history
        busy = self._busy + (now - self._busy_since if self._waiting else 0)
        late = self._late or any(map(_is_late, self.transfers))
        if now - history[-1].time > _STOOD_STILL_SECONDS:  # The wait was for the processor, not the link.
            self._busy -= busy - history[-1].busy
            busy, late = history[-1].busy, False
        history.append(_Totals(now, busy, (self._all, self._other, self._spare), self._fastest, late))
        self._fastest, self._late = 0, False
        while now - history[1].time >= 0.9 * WINDOW_SECONDS:
            history.popleft()
        first, *recent = history
        seconds = max(now - first.time, 0.9 * WINDOW_SECONDS)
        rate, other, spare = (
            8 * (new - old) / seconds for new, old in zip(recent[-1].bytes, first.bytes, strict=True)
        )
        return LinkUse(
            rate=rate,
            other_rate=other,
            spare_rate=spare,
            fastest=max(totals.fastest for totals in recent),
            busy=min(1, max(0, busy - first.busy) / seconds) if rate else 0,
            late=any(totals.late for totals in recent),
            fills=self.fills(now),
        )


def _is_late(transfer: Transfer) -> bool:
    slow = 8 * transfer.size < _COMFORT * transfer.need.bitrate * transfer.waited
    return slow and transfer.waited > _JUDGED_AFTER_SECONDS
