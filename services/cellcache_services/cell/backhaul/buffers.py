"""A block in memory while it arrives, and the scratch file for provisional objects."""

import asyncio
import os
import tempfile
import time
from pathlib import Path
from typing import IO

import numpy as np

from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.storage.pieces import digest_of


class Buffer:
    """Bytes arrive in any order and never change, so readers are given views of them."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.memory: memoryview | None = np.empty(length, np.uint8).data
        """None once the block is in the spool."""
        self.spans: list[tuple[int, int]] = []
        """What has arrived, in order."""
        self.digest = ""
        """Set once the block is complete."""
        self.requests = 0
        """Those that its home has not yet heard of."""
        self.viewers: set[str] = set()
        """Those who have read some of it, but not its end."""
        self.passed = False
        """Some viewer has read its end. Until then it is read-ahead, perhaps for one who has paused."""
        self.offering = False
        self.stored: bool | None = None
        """The home's verdict."""
        self.used = time.monotonic()

    def write(self, start: int, content: memoryview) -> None:
        if self.memory is None or self.digest:
            return
        stop = start + len(content)
        self.memory[start:stop] = content
        touching = [span for span in self.spans if span[0] <= stop and span[1] >= start]
        merged = min([start, *(span[0] for span in touching)]), max([stop, *(span[1] for span in touching)])
        self.spans = sorted([merged, *(span for span in self.spans if span not in touching)])
        self.end_at(self.length)

    def end_at(self, length: int) -> None:
        """The block has this length. If all of that is here, it is complete."""
        self.length = length
        if self.memory is not None and not self.digest and self.spans[0] == (0, length):
            self.digest = digest_of(self.memory[:length])

    def has_until(self, offset: int) -> int:
        """The end of the bytes that are here from an offset on; the offset itself if there are none."""
        return next((stop for start, stop in self.spans if start <= offset < stop), offset)

    def lacks_until(self, offset: int) -> int:
        """The end of the gap that an offset is in."""
        return next((max(start, offset) for start, stop in self.spans if stop > offset), self.length)


class Spool:
    """A nameless file, with each block at its own offset. Raises `OSError`."""

    def __init__(self, folder: Path, deadline: float) -> None:
        self._folder = folder
        self._deadline = deadline
        self._file: IO[bytes] | None = None
        self._turn = asyncio.Lock()

    async def write(self, index: int, block: memoryview) -> None:
        async with asyncio.timeout(self._deadline), self._turn:
            await asyncio.to_thread(self._write, index, block)

    async def read(self, offset: int, length: int) -> memoryview:
        async with asyncio.timeout(self._deadline):
            return memoryview(await asyncio.to_thread(self._read, offset, length))

    def _write(self, index: int, block: memoryview) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        if os.pwrite(self._file.fileno(), block, index * BLOCK_SIZE) < len(block):
            raise OSError("the disk is full")

    def _read(self, offset: int, length: int) -> bytes:
        assert self._file is not None
        return os.pread(self._file.fileno(), length, offset)

    def __del__(self) -> None:
        if self._file:
            self._file.close()
