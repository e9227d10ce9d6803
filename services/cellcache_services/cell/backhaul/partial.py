"""One version of an object while it arrives at this cell: its buffers, its fills and its readers."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from msgspec.structs import replace

from cellcache.http.conditions import strong_validator
from cellcache.http.heads import Head
from cellcache.sizes import BLOCK_SIZE, KIB, block_length
from cellcache_services.cell.backhaul.buffers import Buffer, Spool
from cellcache_services.cell.protocol import Want

if TYPE_CHECKING:
    from cellcache_services.cell.backhaul.fill import Fill

NEAR = 64 * KIB
"""A reader at most this far ahead of a fill waits for it. One further ahead is seeking, and gets its own."""


@dataclass(slots=True)
class Reader:
    """Where a reader on any cell is, and where it will stop."""

    offset: int
    stop: int
    broken: "Fill | None" = None
    """A fill that failed short of where this reader is heading."""
    waiting: bool = False
    seen: float = field(default_factory=time.monotonic)


class Signal:
    """Wakes all who wait at the time."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    async def wait(self) -> None:
        await self._event.wait()

    def send(self) -> None:
        self._event.set()
        self._event.clear()


class PartialObject:
    def __init__(self, head: Head, want: Want, spool: Spool) -> None:
        self.head = head
        self.want = want
        """The latest request for it, whose headers serve to complete its blocks."""
        self.has_validator = head.ranged or (
            head.status == 200 and strong_validator(head.headers) is not None
        )
        self.provisional = head.size < 0 or not self.has_validator
        """Nothing of it is stored before its end: its size is unknown, or no part could be fetched again."""
        self.storable = True
        self.began = time.monotonic()
        self.buffers: dict[int, Buffer] = {}
        self.fills: list[Fill] = []
        self.readers: dict[str, Reader] = {}
        self.spool = spool
        self.grew, self.readers_moved = Signal(), Signal()

    def write(self, offset: int, content: memoryview) -> int | None:
        """Take bytes that lie within one block. Returns the block's index if this completed it."""
        index, start = divmod(offset, BLOCK_SIZE)
        if (buffer := self.buffers.get(index)) is None:
            size = self.head.size
            buffer = self.buffers[index] = Buffer(BLOCK_SIZE if size < 0 else block_length(size, index))
        was_complete = buffer.digest
        buffer.write(start, content)
        buffer.used = time.monotonic()
        self.grew.send()
        return index if buffer.digest and not was_complete else None

    def end(self, size: int) -> None:
        """The origin has sent all of a provisional object, or an empty one."""
        self.head, self.provisional = replace(self.head, size=size), False
        if not size:
            self.buffers[0] = Buffer(0)
            self.buffers[0].write(0, memoryview(b""))
        elif last := self.buffers.get(size // BLOCK_SIZE):
            last.end_at(size % BLOCK_SIZE)

    async def read(self, index: int, buffer: Buffer, start: int, stop: int) -> memoryview:
        if buffer.memory is not None:
            return buffer.memory[start:stop]
        return await self.spool.read(index * BLOCK_SIZE + start, stop - start)

    def has_block(self, index: int) -> bool:
        return index in self.buffers and bool(self.buffers[index].digest)

    def fill_for(self, offset: int) -> "Fill | None":
        """The fill that will soon bring the byte at an offset."""
        return next(
            (fill for fill in self.fills if fill.position <= offset < fill.stop and fill.is_near(offset)),
            None,
        )

    def gap_end(self, offset: int, stop: int) -> int:
        """How far a new fill can run from an offset before it meets bytes that are here or on their way."""
        ends = [fill.position for fill in self.fills if offset < fill.position < fill.stop]
        for index, buffer in self.buffers.items():
            start = index * BLOCK_SIZE
            if (
                start + buffer.length > offset
                and (end := buffer.lacks_until(max(0, offset - start))) < buffer.length
            ):
                ends.append(start + end)
        return min([stop, *ends])

    def is_being_read(self, index: int, reach: int) -> bool:
        """Whether a reader is in a block, or at most `reach` bytes before it and heading there."""
        start = index * BLOCK_SIZE
        return any(
            start - reach <= reader.offset < start + BLOCK_SIZE and reader.stop > start
            for reader in self.readers.values()
        )
