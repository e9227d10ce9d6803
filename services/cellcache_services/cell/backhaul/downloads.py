"""Responses that cannot be had block by block: a whole object, or one not to be kept."""

import asyncio
import os
import secrets
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from cellcache.http.heads import Head
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse
from cellcache_services.cell.tasks import wait_for_event

IDLE_SECONDS = 90
_SETTLING_SECONDS = 2


class Download:
    """One origin response. Spooled, it runs at the origin's pace and each reader at its own.

    With no spool, or past the spool's end, only the foremost reader can go on.
    """

    def __init__(self, response: OriginResponse) -> None:
        self.id = secrets.token_hex(16)
        self.response = response
        self.readers: set[str] = set()
        self.used = time.monotonic()
        self.head: Head | None = None
        """Set while others may join; its size and version are not known yet."""
        self.spooled = 0
        self.spooling = False
        self.settled = asyncio.Event()
        """Clear from the first spooled byte until the blocks are with their homes."""
        self.settled.set()
        self._spool: IO[bytes] | None = None
        self._grew = asyncio.Event()
        self._fault: OriginFault | None = None
        self._latest = b""
        self._latest_at = 0
        self._advancing = asyncio.Lock()

    def begin_spooling(self, head: Head) -> None:
        self.head, self.spooling = head, True
        self.settled.clear()

    async def spool(self, spools: "Downloads") -> bool:
        """Copy the response to a nameless file. Whether all of it got there."""
        try:
            spool = self._spool = await asyncio.to_thread(_nameless_file, spools.folder)
            while await self._advance():
                if not spools.has_room(len(self._latest)):
                    return False
                if await asyncio.to_thread(spool.write, self._latest) != len(self._latest):
                    return False
                self.spooled += len(self._latest)
                self._wake()
            return True
        except (OriginFault, OSError):
            return False
        finally:
            self.spooling = False
            self._wake()

    async def read(self, offset: int) -> bytes:
        """Some bytes from an offset on; none at the end."""
        self.used = time.monotonic()
        while self.spooling and offset >= self.spooled:
            await self._grew.wait()
        if offset < self.spooled:
            chunk = await self.from_spool(offset)
        else:
            chunk = await self._from_response(offset)
        if not chunk or offset + len(chunk) == self.response.length:
            await wait_for_event(self.settled, _SETTLING_SECONDS)  # so that the next request is a hit
        self.used = time.monotonic()
        return chunk

    async def from_spool(self, offset: int) -> bytes:
        if self._spool is None or self._spool.closed:
            raise OriginFault("the download has expired")
        return await asyncio.to_thread(_read_at, os.dup(self._spool.fileno()), offset, self.spooled)

    def close(self) -> None:
        self.response.close()
        if self._spool:
            self._spool.close()

    async def _from_response(self, offset: int) -> bytes:
        async with self._advancing:
            if offset < self._latest_at:
                raise OriginFault("the object is too large to spool, and another viewer has gone ahead")
            while offset >= self._latest_at + len(self._latest):
                if not await self._advance():
                    return b""
            return self._latest[offset - self._latest_at :]

    async def _advance(self) -> bool:
        if self._fault is None:
            try:
                chunk = await self.response.read()
            except OriginFault as fault:
                self._fault = fault
            else:
                self._latest_at, self._latest = self._latest_at + len(self._latest), chunk
                return bool(chunk)
        raise self._fault

    def _wake(self) -> None:
        self._grew.set()
        self._grew = asyncio.Event()


class Downloads:
    """The downloads in progress. Each reader has its own ticket, so a repeated release is harmless."""

    def __init__(self, folder: Path, spool_limit: int) -> None:
        self.folder = folder
        self._spool_limit = spool_limit
        self._running: dict[str, Download] = {}

    def add(self, response: OriginResponse) -> Download:
        download = Download(response)
        self._running[download.id] = download
        return download

    def joinable(self, key: str) -> Download | None:
        return next((each for each in self._running.values() if each.head and each.head.key == key), None)

    def has_room(self, size: int) -> bool:
        return sum(each.spooled for each in self._running.values()) + size <= self._spool_limit

    def ticket(self, download: Download) -> str:
        ticket = f"{download.id}-{secrets.token_hex(4)}"
        download.readers.add(ticket)
        return ticket

    async def read(self, ticket: str, offset: int) -> bytes:
        if (download := self._running.get(ticket.partition("-")[0])) is None:
            raise OriginFault("the download has expired")
        return await download.read(offset)

    def release(self, ticket: str) -> None:
        if download := self._running.get(ticket.partition("-")[0]):
            download.readers.discard(ticket)
            self.close_if_unused(download)

    def close_if_unused(self, download: Download) -> None:
        if not download.readers and download.settled.is_set():
            self._running.pop(download.id, None)
            download.close()

    async def expire(self) -> None:
        """Let go of readers that vanished."""
        for download in list(self._running.values()):
            if time.monotonic() - download.used > IDLE_SECONDS:
                download.readers.clear()
                self.close_if_unused(download)

    def close(self) -> None:
        for download in self._running.values():
            download.close()


def _nameless_file(folder: Path) -> IO[bytes]:
    return tempfile.TemporaryFile(dir=folder, buffering=0)


def _read_at(descriptor: int, offset: int, end: int) -> bytes:
    """Takes a descriptor of its own, since the spool may be closed meanwhile."""
    try:
        return os.pread(descriptor, min(BLOCK_SIZE, end - offset), offset)
    finally:
        with suppress(OSError):
            os.close(descriptor)
