"""Fetches objects that nobody has asked for yet: the plan's, an operator's, and a player's next segment."""

import asyncio
import logging
import time
from contextlib import suppress

from cellcache.http.conditions import CONDITIONS
from cellcache.http.heads import Head
from cellcache.http.keys import Asked, KeyRules, TargetError
from cellcache.http.ranges import ByteRange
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
        self, settings: CellSettings, keys: KeyRules, objects: Objects, ledger: Ledger, background: Background
    ) -> None:
        self.done_for = 0
        """The plan version whose preloads are all done."""
        self._settings = settings
        self._keys = keys
        self._objects = objects
        self._ledger = ledger
        self._background = background
        self._rate = RateLimiter(settings.preload_rate)
        self._planned: asyncio.Task[None] | None = None
        self._sizes: dict[str, int] = {}
        self._prefetching: set[str] = set()

    def follow(self, charter: Charter) -> None:
        """Hold what a charter lists, in place of what the last one did."""
        if self._planned:
            self._planned.cancel()
        listed = []
        for target in charter.preload:
            with suppress(TargetError):
                listed.append(self._keys.read_target(target))
        self._sizes = {asked.key: self._sizes.get(asked.key, 0) for asked in listed}
        self._pin()
        if listed:
            self._planned = self._background.start(self._load_all(listed, charter.plan_version))
        else:
            self.done_for = charter.plan_version

    async def load(self, asked: Asked) -> Preloaded:
        """Bring an object into the group, at the preload rate."""
        reading = Reading(self._objects, Want(asked.key, asked.target, preload=True))
        try:
            status, size = await self._read(reading, asked.key, None)
        except Broken as fault:
            status, size = fault.status, 0
        await self._objects.fills.holding.offers.drain()
        return Preloaded(path=asked.target, status=status, size=size, origin_bytes=reading.fetched_bytes)

    def prefetch(self, target: str, headers: dict[str, str]) -> None:
        """Start on the segment that a player will want next, unless too many such are under way."""
        asked = self._keys.read_target(target)
        if "authorization" in headers or asked.key.startswith("/_cellcache/") or not self._settings.prefetch:
            return
        if asked.key not in self._prefetching and len(self._prefetching) < _PREFETCHES:
            self._prefetching.add(asked.key)
            plain = {name: value for name, value in headers.items() if name not in CONDITIONS}
            self._background.start(self._prefetch(asked, plain))

    async def _prefetch(self, asked: Asked, headers: dict[str, str]) -> None:
        try:
            with suppress(Broken):
                await self._read(
                    Reading(self._objects, Want(asked.key, asked.target, headers)), asked.key, _PREFETCH_BYTES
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

    async def _read(self, reading: Reading, key: str, limit: int | None) -> tuple[int, int]:
        """Read an object and drop the bytes. Returns the status and the size, zero if it is not kept."""
        opened = await reading.open(ByteRange(0, limit - 1) if limit else None)
        if isinstance(opened, Unstored):
            opened.response.close()
            return 200 if opened.response.status == 206 else opened.response.status, 0
        if not isinstance(opened, Head):
            return 200, 0
        self._sized(key, opened.size)
        offers, offset, paid = self._objects.fills.holding.offers, 0, 0
        stop = min(NO_END if opened.size < 0 else opened.size, limit or NO_END)
        try:
            while offset < stop and (parts := await reading.read(offset, stop)):
                offset += sum(map(len, parts))
                if limit is None:
                    owed, paid = reading.fetched_bytes - paid, reading.fetched_bytes
                    await self._rate.take(owed)
                    while len(offers) > _MOST_UNSTORED:  # unlike a viewer, a preload waits for the disk
                        await offers.next_done()
        finally:
            reading.close(finished=offset >= stop)
        return 200, offset

    def _sized(self, key: str, size: int) -> None:
        if key in self._sizes and size > BLOCK_SIZE and self._sizes[key] != size:
            self._sizes[key] = size
            self._pin()

    def _pin(self) -> None:
        self._ledger.pin(
            block_id(key, index) for key, size in self._sizes.items() for index in range(block_count(size))
        )
