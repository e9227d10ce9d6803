"""What becomes of the blocks that fills bring: offered to their homes, held for viewers, and then dropped."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from cellcache.placement import block_id
from cellcache.sizes import BLOCK_SIZE, MIB
from cellcache_services.cell.backhaul.buffers import Buffer
from cellcache_services.cell.backhaul.partial import PartialObject
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Offer, Verdict
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.pieces import Manifest, Piece
from cellcache_services.cell.tasks import Background, WorkQueue

_HELD_SECONDS = 120
_LEAST_MEMORY = 16 * MIB
_LINGERING_SHARE = 64
"""Memory may keep a 64th of the capacity in blocks that were turned away and read through, for a crowd."""
_ROOM_SECONDS = 0.02
"""The longest that a fill pauses for a full queue, once a block: it can still run at 400 Mbit/s."""
_UNSPOOLED_BLOCKS = 4
_OFFER_SECONDS = 60


class _Held(NamedTuple):
    partial: PartialObject
    number: int
    buffer: Buffer


class Holding:
    """Memory is bounded by `--memory`, but for the few blocks that each reader is about to read."""

    def __init__(
        self, settings: CellSettings, peers: Peers, touch: Callable[[int, int, int], None],
        background: Background, metrics: Metrics,
    ) -> None:  # fmt: skip
        self.objects: dict[tuple[str, str], PartialObject] = {}
        """By key and version."""
        self.offers = WorkQueue(background, metrics, workers=4, limit=65_536, seconds=_OFFER_SECONDS)
        self._limit = max(settings.memory, _LEAST_MEMORY)
        self._lingering_limit = min(
            settings.memory, settings.capacity // _LINGERING_SHARE // BLOCK_SIZE * BLOCK_SIZE
        )
        self._spool_limit = settings.spool
        self._reach = (settings.read_ahead + 1) * BLOCK_SIZE
        self._peers = peers
        self._touch = touch
        self._background = background
        self._metrics = metrics
        self._added = 0

    @property
    def used(self) -> int:
        return sum(held.buffer.length for held in self._held() if held.buffer.memory is not None)

    def has_spool_for(self, size: int) -> bool:
        spooled = sum(
            len(each.buffers) for each in self.objects.values() if each.provisional and each.storable
        )
        return size <= _UNSPOOLED_BLOCKS * BLOCK_SIZE + self._spool_limit - spooled * BLOCK_SIZE

    async def on_block(self, partial: PartialObject, index: int) -> None:
        """A fill has completed a block."""
        if not partial.provisional:
            self.offer(partial, index)
        elif partial.storable and not self.has_spool_for(0):
            partial.storable = False
        elif partial.storable and index >= _UNSPOOLED_BLOCKS:
            await self._spool(partial, index - _UNSPOOLED_BLOCKS)
        if len(self.offers) * BLOCK_SIZE > self._limit // 2:
            await self.offers.next_done(_ROOM_SECONDS)
        self.note_growth(partial.buffers[index].length if index in partial.buffers else 0)

    def note_growth(self, size: int) -> None:
        self._added += size
        if self._added >= self._limit // 16:
            self.trim()

    def offer(self, partial: PartialObject, index: int) -> None:
        """Tell a complete block's home of it, or of new requests for it."""
        buffer = partial.buffers[index]
        if buffer.offering or partial.provisional or not (partial.storable and buffer.digest):
            return
        if buffer.stored:
            self._touch(block_id(partial.head.key, index), buffer.length, buffer.requests)
            buffer.requests = 0
        elif buffer.stored is None or buffer.requests:
            buffer.offering = self.offers.submit(self._offer, partial, index) is not None

    def release(self, partial: PartialObject) -> None:
        """Drop an object's buffers that have no further use, and the object once nothing is left."""
        abandoned = (
            not partial.fills and not partial.readers and (partial.provisional or not partial.storable)
        )
        for index, buffer in list(partial.buffers.items()):
            spent = (
                buffer.stored
                or not partial.storable
                or (self._lingers(partial, buffer) and not self._lingering_limit)
            )
            if abandoned or (spent and not partial.is_being_read(index, self._reach)):
                del partial.buffers[index]
        name = partial.head.key, partial.head.version
        if not (partial.buffers or partial.fills or partial.readers) and self.objects.get(name) is partial:
            del self.objects[name]

    def trim(self) -> None:
        """Enforce the limits, dropping the least recently used first."""
        self._added, expired = 0, time.monotonic() - _HELD_SECONDS
        lingering = used = 0
        for partial, index, buffer in sorted(self._held(), key=self._worth, reverse=True):
            size = buffer.length if buffer.memory is not None else 0
            lingers = self._lingers(partial, buffer)
            unfit = used + size > self._limit or (lingers and lingering + size > self._lingering_limit)
            in_use = partial.is_being_read(index, self._reach) or any(
                fill.position // BLOCK_SIZE == index for fill in partial.fills
            )
            awaited = buffer.offering or (partial.provisional and partial.storable)
            if not in_use and ((unfit and size) or (buffer.used < expired and not awaited)):
                del partial.buffers[index]
                self._metrics.jobs_dropped += awaited
                partial.storable &= not partial.provisional
            else:
                used, lingering = used + size, lingering + size * lingers
        for partial in list(self.objects.values()):
            self.release(partial)

    def _held(self) -> Iterator[_Held]:
        return (
            _Held(partial, *item) for partial in self.objects.values() for item in partial.buffers.items()
        )

    def _worth(self, held: _Held) -> tuple[bool, float]:
        return not self._lingers(held.partial, held.buffer), held.buffer.used

    @staticmethod
    def _lingers(partial: PartialObject, buffer: Buffer) -> bool:
        """Whether it was turned away and no viewer is in it. Without ranges, any reader may need it again."""
        needed = buffer.viewers or buffer.offering or (partial.readers and not partial.head.ranged)
        return buffer.stored is False and buffer.passed and not needed

    async def _spool(self, partial: PartialObject, index: int) -> None:
        if (buffer := partial.buffers.get(index)) and buffer.memory is not None:
            try:
                await partial.spool.write(index, buffer.memory)
                buffer.memory = None
            except OSError:
                partial.storable = False

    async def _offer(self, partial: PartialObject, index: int) -> None:
        if (buffer := partial.buffers.get(index)) is None:
            return
        try:
            with suppress(OSError):
                manifest = Manifest(partial.head, index, buffer.digest, (self._peers.cell,))
                piece = Piece(manifest, await partial.read(index, buffer, 0, buffer.length))
                requests, buffer.requests = max(1, buffer.requests), 0
                offer = Offer(piece, partial.want.preload, requests)
                buffer.stored = partial.storable and await self._peers.call_home(
                    manifest.block, offer
                ) == Verdict(True)
        finally:
            buffer.offering, buffer.stored = False, bool(buffer.stored)
        if buffer.requests and partial.buffers.get(index) is buffer:
            self.offer(partial, index)
        self.release(partial)
