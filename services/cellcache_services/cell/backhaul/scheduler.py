"""Shares the backhaul among a cell's fills by urgency, and meters it."""

import asyncio
import time
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from cellcache.http.kinds import names_playlist
from cellcache.messages import LinkShare
from cellcache.viewing.urgency import Meter, Need, Transfer, Urgency, allowed_rate

T = TypeVar("T")

_PLAIN = Need()
_POLL_SECONDS = 0.05
_LONGEST_WAIT_SECONDS = 2.5
"""Before a fill starts, and between two of its reads: no origin or player takes that for silence."""


class Scheduler:
    """A fill gives way only while a more urgent one is in progress in the pool, so the link is never left
    idle.

    It starts late, and is then read slowly. Starting late matters most for a segment, which fits in the
    socket's buffer and so crosses the link at full speed however slowly it is read.
    """

    def __init__(self) -> None:
        self.share = LinkShare()
        self.meter = Meter(time.monotonic())
        self.transfers: dict[str, list[Transfer]] = {}
        """Those in progress, by target."""
        self._needs: dict[str, list[Need]] = {}
        self._counted, self._fills = 0.0, (0, 0, 0, 0)

    def add_need(self, target: str, need: Need) -> None:
        """Say why a target is being read, until `drop_need`."""
        self._needs.setdefault(target, []).append(need)
        self.promote(target, need)

    def drop_need(self, target: str, need: Need) -> None:
        _remove(self._needs, target, need)

    def promote(self, target: str, need: Need = _PLAIN) -> None:
        """A fill that is under way becomes at least as urgent as one who has joined it."""
        for transfer in self.transfers.get(target, ()):
            if need.urgency < transfer.need.urgency:
                transfer.need = need

    async def turn(self, target: str, preload: bool) -> "Turn":
        """Wait until a request may go to the origin. The caller ends the turn."""
        asked = time.monotonic()
        while self.allowed_rate((need := self._need(target, preload)).urgency) is not None:
            if time.monotonic() - asked >= min((need.patience or 0) / 2, _LONGEST_WAIT_SECONDS):
                break
            await asyncio.sleep(_POLL_SECONDS)
        if need.patience is not None:
            need = need._replace(patience=(need.patience - (time.monotonic() - asked)) / 2)
        transfer = self.meter.begin(need, time.monotonic())
        self.transfers.setdefault(target, []).append(transfer)
        return Turn(self, target, transfer)

    def allowed_rate(self, urgency: Urgency) -> float | None:
        if self.share.capacity is None or urgency == Urgency.STALLING:
            return None
        if (now := time.monotonic()) - self._counted > _POLL_SECONDS / 5:  # not at each read of a fast link
            self._counted, self._fills = now, self.meter.fills(now)
        fills = tuple(map(sum, zip(self._fills, self.share.others.fills, strict=True)))
        return allowed_rate(urgency, fills, self.share.capacity)

    def _need(self, target: str, preload: bool) -> Need:
        if needs := self._needs.get(target):
            return min(needs, key=lambda need: need.urgency)
        if preload:
            return Need(Urgency.PRELOAD)
        return Need(Urgency.STALLING) if names_playlist(target) else _PLAIN


class Turn:
    """One response's time on the link."""

    def __init__(self, scheduler: Scheduler, target: str, transfer: Transfer) -> None:
        self._scheduler = scheduler
        self._target = target
        self._transfer = transfer
        self._last_size, self._last_began = 0, 0.0

    async def give_way(self) -> None:
        """Wait until the last read has had its time at the rate allowed."""
        transfer = self._transfer
        while True:
            now, need = time.monotonic(), transfer.need
            if need.patience is not None and now - transfer.asked > need.patience:
                transfer.need = Need(Urgency.STALLING, need.bitrate)
            if (rate := self._scheduler.allowed_rate(transfer.need.urgency)) is None:
                return
            left = self._last_began + min(8 * self._last_size / rate, _LONGEST_WAIT_SECONDS) - now
            if left <= 0:
                return
            await asyncio.sleep(min(left, 4 * _POLL_SECONDS))

    async def read(self, reading: Awaitable[bytes], ready_at_origin: bool) -> bytes:
        """Await a read, and count it. Content that is not `ready_at_origin` may be still in the making."""
        meter, chunk = self._scheduler.meter, b""
        self._last_began = time.monotonic()
        if ready_at_origin:
            meter.wait(self._transfer, self._last_began)
        try:
            chunk = await reading
        finally:
            meter.receive(self._transfer, len(chunk), time.monotonic())
        self._last_size = len(chunk)
        return chunk

    def end(self) -> None:
        if self._transfer in self._scheduler.meter.transfers:
            _remove(self._scheduler.transfers, self._target, self._transfer)
            self._scheduler.meter.end(self._transfer, time.monotonic())

    @contextmanager
    def ending_on_fault(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.end()
            raise


def _remove(lists: dict[str, list[T]], target: str, item: T) -> None:
    lists[target].remove(item)
    if not lists[target]:
        del lists[target]
