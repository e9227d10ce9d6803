"""This cell's fills, and the readers on any cell who follow them."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial as bind

from cellcache.http.heads import Head
from cellcache.http.ranges import Span
from cellcache.sizes import BLOCK_SIZE, KIB
from cellcache_services.cell.backhaul.buffers import Spool
from cellcache_services.cell.backhaul.fill import Fill
from cellcache_services.cell.backhaul.holding import Holding
from cellcache_services.cell.backhaul.origin_requests import NO_END, Body, OriginRequests
from cellcache_services.cell.backhaul.partial import PartialObject, Reader
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.claims import Claims
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import (
    Arrived,
    Changed,
    Failed,
    Follow,
    Leave,
    Lost,
    Nothing,
    Reply,
    Want,
)
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.tasks import Background, wait_for_event

_READER_SECONDS = 30
"""A reader that has asked for nothing in this time has paused or died. If it returns, a new fill begins."""
_UNRESUMABLE_SECONDS = 600
_FIRST_READER_SECONDS = 5
_STEP_SECONDS = 0.25
"""Each request that completes a block takes the link for about this long, so that viewers come first."""
_LEAST_STEP = 64 * KIB
_MOST_UNFINISHED = 256


class Fills:
    def __init__(
        self,
        settings: CellSettings,
        origin: OriginRequests,
        claims: Claims,
        holding: Holding,
        catalogue: Catalogue,
        background: Background,
        metrics: Metrics,
    ) -> None:
        self.origin = origin
        self.claims = claims
        self.holding = holding
        self.on_viewer: Callable[[str], None] = lambda target: None
        """Told when a viewer on any cell follows a fill of this target, which may have begun as a preload."""
        self.metrics = metrics
        self.read_ahead = settings.read_ahead * BLOCK_SIZE
        self.on_block = holding.on_block
        self._new_spool = bind(Spool, settings.state_dir, settings.peer_timeout)
        self._catalogue = catalogue
        self._background = background
        self._waiting = 0
        self._unfinished: OrderedDict[tuple[PartialObject, int], None] = OrderedDict()
        self._may_complete = asyncio.Event()
        self._completing = False

    def __len__(self) -> int:
        return sum(len(partial.fills) for partial in self.holding.objects.values())

    @property
    def is_idle(self) -> bool:
        """Whether no block is being completed."""
        return not (self._unfinished or self._completing)

    def of(self, head: Head) -> PartialObject | None:
        return self.holding.objects.get((head.key, head.version))

    def provisional(self, key: str) -> list[PartialObject]:
        """The objects of a key that are not in the catalogue yet, and can still be read from their start."""
        return [
            each
            for each in self.holding.objects.values()
            if each.head.key == key and each.provisional and each.storable and each.fills
        ]

    def viewers_wait(self, besides: PartialObject | None = None) -> bool:
        """Whether some reader is waiting for bytes from the origin."""
        own = sum(reader.waiting for reader in besides.readers.values()) if besides and self._waiting else 0
        return self._waiting > own

    def adopt(self, body: Body, want: Want, stop: int) -> PartialObject:
        """Make a fill of the response to an object's first request, to run as far as `stop`."""
        partial = self._partial(body.head, want)
        partial.head, partial.want = body.head, want
        fill = self.start(partial, Span(body.span.start, stop), want, "", body)
        assert fill is not None
        fill.awaits_reader = fill.force = True
        fill.unattended = not stop
        return partial

    def start(
        self, partial: PartialObject, span: Span, want: Want, reader: str, body: Body | None = None
    ) -> Fill | None:
        if body is None and not partial.head.ranged:
            span = Span(span.start, partial.head.size if partial.head.size >= 0 else NO_END)
        elif body is None:
            span = Span(span.start, partial.gap_end(*span))
            if span.start >= span.stop or partial.fill_for(span.start):
                return None
            for earlier in partial.fills:
                if earlier.position < span.start < earlier.stop:
                    earlier.stop = span.start
        fill = Fill(self, partial, span, want, reader)
        partial.fills.append(fill)
        fill.task = self._background.start(fill.run(body))
        fill.task.add_done_callback(lambda _: self._on_done(fill, body))
        self.holding.note_growth(BLOCK_SIZE // 4)
        return fill

    async def follow(self, call: Follow) -> Reply:
        partial = (
            self._partial(*call.fetch) if call.fetch else self.holding.objects.get((call.key, call.version))
        )
        if partial is None:
            return Nothing()
        if not (partial.storable or call.fetch or call.reader in partial.readers) and partial.has_validator:
            return Nothing()  # it was purged, or has changed
        if call.viewer:
            self.on_viewer(partial.want.target)
        broken = earlier.broken if (earlier := partial.readers.get(call.reader)) else None
        reader = partial.readers[call.reader] = Reader(call.offset, call.stop, broken)
        for fill in partial.fills:
            fill.awaits_reader &= not fill.position <= call.offset < fill.stop
        self._review(partial)
        index, start = divmod(call.offset, BLOCK_SIZE)
        awaited = broken if broken and broken.position == call.offset else None
        while partial.readers.get(call.reader) is reader:
            if (buffer := partial.buffers.get(index)) and (until := buffer.has_until(start)) > start:
                stop = min(until, call.stop - index * BLOCK_SIZE)
                buffer.used = reader.seen = time.monotonic()
                (buffer.viewers.add if stop < buffer.length else buffer.viewers.discard)(call.viewer)
                buffer.passed |= stop == buffer.length
                if call.counts:
                    buffer.requests += 1
                    self.holding.offer(partial, index)
                content = await partial.read(index, buffer, start, stop)
                return Arrived(content, awaited is not None and awaited.reader == call.reader, buffer.digest)
            if 0 <= partial.head.size <= call.offset:
                return Arrived(memoryview(b""))
            if (
                awaited
                and awaited.outcome is not None
                and (awaited.reader == call.reader or not awaited.refused)
            ):
                return awaited.outcome
            if (awaited := partial.fill_for(call.offset)) is None:
                if not call.fetch or not partial.has_validator:
                    return Lost() if call.fetch else Nothing()
                partial.want = call.fetch[1]
                if (
                    awaited := self.start(partial, Span(call.offset, call.stop), partial.want, call.reader)
                ) is None:
                    break
                awaited.force = call.force
            await self._wait(partial, reader)
        return Nothing()

    async def leave(self, call: Leave) -> None:
        if (partial := self.holding.objects.get((call.key, call.version))) is None:
            return
        partial.readers.pop(call.reader, None)
        partial.grew.send()
        if call.finished and partial.storable and partial.head.size >= 0:
            for fill in partial.fills:  # a small object, or one that can only be had whole, is worth its end
                whole = not partial.head.ranged or (fill.awaits_reader and fill.stop <= BLOCK_SIZE)
                fill.unattended |= whole
            for index, buffer in partial.buffers.items():
                if not buffer.digest and partial.head.ranged and len(self._unfinished) < _MOST_UNFINISHED:
                    self._unfinished[partial, index] = None
                    self._may_complete.set()
        for fill in partial.fills:
            fill.awaits_reader &= not call.finished and time.monotonic() - fill.began < _STEP_SECONDS
        self._review(partial)

    def on_end(self, partial: PartialObject, size: int) -> None:
        """A provisional or empty object has arrived whole."""
        partial.end(size)
        if partial.storable:
            self._catalogue.learn(partial.head)
        for index in partial.buffers:
            self.holding.offer(partial, index)

    def forget_purged(self) -> None:
        """Their readers go on, but no new one can join, and nothing of them is stored."""
        for partial in list(self.holding.objects.values()):
            if self._catalogue.purges.is_purged(partial.head):
                self._disown(partial)

    async def expire(self) -> None:
        now = time.monotonic()
        for partial in list(self.holding.objects.values()):
            patience = _READER_SECONDS if partial.head.ranged else _UNRESUMABLE_SECONDS
            for name, reader in list(partial.readers.items()):
                if not reader.waiting and now - reader.seen > patience:
                    del partial.readers[name]
            for fill in partial.fills:
                fill.awaits_reader &= now - fill.began < _FIRST_READER_SECONDS
            self._review(partial)
        self.holding.trim()

    async def complete_blocks(self) -> None:
        """Fetch one gap of a block that a viewer read only part of, once no viewer waits for the link."""
        while not self._unfinished or self._waiting:
            self._may_complete.clear()
            await wait_for_event(self._may_complete, _READER_SECONDS)
        (partial, index), _ = self._unfinished.popitem(last=False)
        buffer, start = partial.buffers.get(index), index * BLOCK_SIZE
        if buffer is None or buffer.digest or not partial.storable:
            return
        gap = buffer.spans[-1][1] if buffer.spans[-1][1] < buffer.length else buffer.has_until(0)
        speed = self.origin.upstream.speed
        stop = min(buffer.length, gap + max(_LEAST_STEP, speed.bytes_in(_STEP_SECONDS + speed.latency)))
        if fill := self.start(partial, Span(start + gap, start + stop), partial.want, ""):
            fill.unattended = self._completing = True
            await asyncio.wait([fill.task])
            self._completing = False
            if fill.outcome is None and not buffer.digest:
                self._unfinished[partial, index] = None
                self._unfinished.move_to_end((partial, index), last=False)

    def _partial(self, head: Head, want: Want) -> PartialObject:
        partial = self.holding.objects.get((head.key, head.version))
        stale = partial and not partial.storable and not self._catalogue.purges.is_purged(head)
        rank = self._catalogue.clock.rank
        is_newer = partial is not None and rank(head.requested) > rank(partial.head.requested)
        if partial is None or (stale and partial.has_validator and is_newer):
            partial = self.holding.objects[head.key, head.version] = PartialObject(
                head, want, self._new_spool()
            )
        return partial

    def _disown(self, partial: PartialObject) -> None:
        partial.storable = False
        self.holding.release(partial)

    async def _wait(self, partial: PartialObject, reader: Reader) -> None:
        reader.waiting = True
        self._waiting += 1
        try:
            await partial.grew.wait()
        finally:
            reader.waiting, reader.seen = False, time.monotonic()
            self._waiting -= 1
            if not self._waiting and self._unfinished:
                self._may_complete.set()

    def _review(self, partial: PartialObject) -> None:
        """After readers have moved or left: wake the fills, and stop those that nobody wants."""
        partial.readers_moved.send()
        for fill in partial.fills:
            if fill.position < fill.stop and not fill.is_wanted:
                fill.stop = fill.position
                fill.task.cancel()
        self.holding.release(partial)

    def _on_done(self, fill: Fill, body: Body | None) -> None:
        partial = fill.partial
        if body:
            body.response.close()
        partial.fills.remove(fill)
        if isinstance(fill.outcome, Failed):
            for reader in partial.readers.values():
                reader.broken = fill
        if isinstance(fill.outcome, Changed) or (partial.provisional and not partial.fills):
            partial.storable = False
        partial.grew.send()
        self.holding.release(partial)
