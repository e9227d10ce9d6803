"""Fetches objects that nobody has asked for yet: the plan's, an operator's, and a player's next segment."""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import suppress

from cellcache.http.conditions import CONDITIONS
from cellcache.http.heads import Head
from cellcache.http.keys import Asked, TargetError
from cellcache.http.kinds import Kind, kind_of
from cellcache.http.ranges import ByteRange, Span
from cellcache.messages import Charter, Preloaded
from cellcache.placement import Ledger, block_id
from cellcache.sizes import BLOCK_SIZE, block_count
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.backhaul.origin_requests import NO_END
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.reading import Broken, Objects, Reading
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.tasks import Background
from cellcache_services.runtime.rate import RateLimiter

log = logging.getLogger(__name__)

_PREFETCHES = 16
_PREFETCH_BYTES = 16 * BLOCK_SIZE  # a viewer names the object, so what it can make a cell fetch is bounded
_RETRY_SECONDS = 30
_MOST_UNSTORED = 8


class Preloader:
    def __init__(
        self, settings: CellSettings, objects: Objects, ledger: Ledger, background: Background
    ) -> None:
        self.done_for = 0
        """The plan version whose preloads are all done."""
        self._settings = settings
        self._objects = objects
        self._ledger = ledger
        self._background = background
        self._rate = RateLimiter(settings.preload_rate)
        self._planned: asyncio.Task[None] | None = None
        self._sizes: dict[str, int] = {}
        self._pinned: list[Asked] = []
        """The operator's, once their sizes are known."""
        self._prefetching: set[str] = set()

    def follow(self, charter: Charter) -> None:
        """Hold what a charter lists, in place of what the last one did."""
        if self._planned:
            self._planned.cancel()
        listed, pinned = (
            list(self._read_targets(charter.preload).values()),
            self._read_targets(charter.pinned),
        )
        self._pinned = [asked for target, asked in pinned.items() if charter.pinned[target]]
        self._sizes = {asked.key: self._sizes.get(asked.key, 0) for asked in (*listed, *pinned.values())}
        self._sizes |= {
            asked.key: size for target, asked in pinned.items() if (size := charter.pinned[target])
        }
        self._pin()
        if listed:
            self._planned = self._background.start(self._load_all(listed, charter.plan_version))
        else:
            self.done_for = charter.plan_version

    async def load(self, asked: Asked) -> Preloaded:
        """Bring an object into the group, at the preload rate."""
        reading = Reading(self._objects, Want(asked.key, asked.target, preload=True))
        try:
            loaded = await self._read(reading, None)
        except Broken as fault:
            loaded = Preloaded(path=asked.target, status=fault.status)
        await self._objects.fills.holding.offers.drain()
        return loaded

    async def restore_pinned(self, loaded: asyncio.Event) -> None:
        """Fetch again each pinned object that lacks a block whose home is this cell."""
        await loaded.wait()
        for asked in self._pinned:
            blocks = (
                block_id(asked.key, index) for index in range(block_count(self._sizes.get(asked.key, 0)))
            )
            lacking = (block for block in blocks if self._ledger.role(block) is None)
            ours = any(self._ledger.ranking(block)[:1] == (self._objects.peers.cell,) for block in lacking)
            if ours and (await self.load(asked)).status >= 500:
                return
            await asyncio.sleep(0)

    def prefetch(self, target: str, headers: dict[str, str], part: ByteRange | None = None) -> None:
        """Start on the segment or range that a player wants next, unless too many such are under way."""
        asked = self._read_targets([target]).get(target)
        if asked is None or "authorization" in headers or not self._settings.prefetch:
            return
        if asked.key not in self._prefetching and len(self._prefetching) < _PREFETCHES:
            self._prefetching.add(asked.key)
            plain = {name: value for name, value in headers.items() if name not in CONDITIONS}
            self._background.start(self._prefetch(asked, plain, part or ByteRange(0, None)))

    async def _prefetch(self, asked: Asked, headers: dict[str, str], part: ByteRange) -> None:
        try:
            with suppress(Broken):
                await self._read(
                    Reading(self._objects, Want(asked.key, asked.target, headers)), _bounded(part)
                )
        finally:
            self._prefetching.discard(asked.key)

    async def _load_all(self, listed: list[Asked], version: int) -> None:
        while listed:
            failed = []
            for asked in listed:
                while not self._settings.preloads_at(time.localtime().tm_hour):
                    await asyncio.sleep(_RETRY_SECONDS)
                if (await self.load(asked)).status >= 500:
                    failed.append(asked)
            self.done_for = version
            if listed := failed:
                log.warning("%d planned preloads failed; trying again in %d s", len(failed), _RETRY_SECONDS)
                await asyncio.sleep(_RETRY_SECONDS)

    def _read_targets(self, targets: Iterable[str]) -> dict[str, Asked]:
        """Those that a route takes."""
        found = {}
        for target in targets:
            with suppress(TargetError):
                found[target] = self._objects.catalogue.routes.read_target(target)
        return found

    async def _read(self, reading: Reading, part: ByteRange | None) -> Preloaded:
        """Read an object, or for a prefetch a part of it, and drop the bytes."""
        opened, want = await reading.open(part), reading.want
        if isinstance(opened, Unstored):
            (response := opened.response).close()
            status, playlist = response.status, kind_of(want.key, response.headers) is Kind.PLAYLIST
            return Preloaded(
                path=want.target,
                status=200 if status == 206 else status,
                not_stored=opened.cache_status.bypass,
                playlist=playlist,
            )
        if not isinstance(opened, Head):
            return Preloaded(path=want.target, status=200, not_stored=opened)
        self._sized(want.key, opened.size)
        whole = Span(0, NO_END if opened.size < 0 else opened.size)
        offset, stop = (part.span(whole.stop) or Span(0, 0)) if part else whole
        offers, paid = self._objects.fills.holding.offers, 0
        try:
            while offset < stop and (parts := await reading.read(offset, stop)):
                offset += sum(map(len, parts))
                if part is None:
                    owed, paid = reading.fetched_bytes - paid, reading.fetched_bytes
                    await self._rate.take(owed)
                    while len(offers) > _MOST_UNSTORED:  # unlike a viewer, a preload waits for the disk
                        await offers.next_done()
        finally:
            reading.close(finished=offset >= stop)
        self._sized(want.key, offset if opened.size < 0 and part is None else 0)
        return Preloaded(
            path=want.target,
            status=opened.status,
            size=offset,
            origin_bytes=reading.fetched_bytes,
            playlist=opened.kind is Kind.PLAYLIST,
            needs_origin=self._objects.catalogue.needs_origin(opened),
        )

    def _sized(self, key: str, size: int) -> None:
        if key in self._sizes and size > BLOCK_SIZE and self._sizes[key] != size:
            self._sizes[key] = size
            self._pin()

    def _pin(self) -> None:
        self._ledger.pin(
            block_id(key, index) for key, size in self._sizes.items() for index in range(block_count(size))
        )


def _bounded(part: ByteRange) -> ByteRange:
    first, last = part
    if first is None:
        return ByteRange(None, min(last or 0, _PREFETCH_BYTES))
    return ByteRange(first, min(NO_END if last is None else last, first + _PREFETCH_BYTES - 1))
