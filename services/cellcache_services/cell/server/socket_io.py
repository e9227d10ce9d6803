"""One accepted socket: non-blocking sends with `sendfile`, TLS, and a deadline for every wait."""

import asyncio
import os
import socket
import ssl
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import inf

from cellcache.sizes import KIB
from cellcache_services.cell.storage.page_cache import Extent
from cellcache_services.cell.storage.pieces import Content, Part

SEND_SECONDS = 60
"""How long a client may take nothing at all before it is dropped, as nginx's `send_timeout`."""
_TLS_SLICE = 256 * KIB
_TLS_RECORD = 16 * KIB
_MORE = getattr(socket, "MSG_MORE", 0)
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class ClientSocket:
    """Every fault is an `OSError`. The listener calls `expire` once `deadline` has passed."""

    def __init__(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        accepted.setblocking(False)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(accepted, True, do_handshake_on_connect=False) if tls else accepted
        self.descriptor = self.socket.fileno()
        self.is_tls = tls is not None
        self.deadline = inf
        self.loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[bool] | None = None

    async def wait(self, seconds: float) -> bool:
        """Sleep until `wake`. False if the time ran out first."""
        self.deadline = self.loop.time() + seconds
        self._waiter = self.loop.create_future()
        try:
            return await self._waiter
        finally:
            self.deadline, self._waiter = inf, None

    def wake(self, in_time: bool = True) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(in_time)

    def expire(self) -> None:
        self.wake(False)

    async def handshake(self, seconds: float) -> None:
        async with asyncio.timeout(seconds):
            while isinstance(self.socket, ssl.SSLSocket):
                try:
                    return self.socket.do_handshake()
                except ssl.SSLWantWriteError:
                    await self._writable()
                except ssl.SSLWantReadError:
                    self.loop.add_reader(self.descriptor, self.wake)
                    await self.wait(seconds)
                    self.loop.remove_reader(self.descriptor)

    async def send(self, parts: Sequence[Part]) -> None:
        """Send parts in order. Returns once the kernel has them all."""
        last = len(parts) - 1
        for number, part in enumerate(_for_tls(parts) if self.is_tls else parts):
            overdue = False
            while part:
                try:
                    sent = self._send_some(part, number < last)
                except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                    if overdue:
                        raise TimeoutError("the client takes nothing") from None
                    # A slow reader may not free enough to wake us in time, so only a refused send counts.
                    overdue = not await self._writable()
                    continue
                if sent == len(part):
                    break
                overdue = False
                part = (memoryview(part) if isinstance(part, bytes) else part)[sent:]

    def close(self, reset: bool) -> None:
        """With `reset`, unsent bytes are dropped and the client sees a failure."""
        self.loop.remove_reader(self.descriptor)
        self.loop.remove_writer(self.descriptor)
        with suppress(OSError):
            if reset:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            elif isinstance(self.socket, ssl.SSLSocket):
                self.socket.unwrap()
        self.socket.close()

    def _send_some(self, part: Part, more: bool) -> int:
        if not isinstance(part, Extent):
            return self.socket.send(part, _MORE if more and not self.is_tls else 0)
        if sent := os.sendfile(self.descriptor, part.file.descriptor, part.offset, part.length):
            return sent
        raise OSError("a piece's file shrank while it was being sent")

    async def _writable(self) -> bool:
        self.loop.add_writer(self.descriptor, self.wake)
        try:
            return await self.wait(SEND_SECONDS)
        finally:
            self.loop.remove_writer(self.descriptor)


def _for_tls(parts: Sequence[Part]) -> Iterator[Content]:
    """TLS has to read the bytes. Headers share a record with the content that follows them."""
    short = b""
    for part in parts:
        for start in range(0, len(part), _TLS_SLICE):
            piece = part[start : start + _TLS_SLICE]
            content = bytes(piece) if isinstance(piece, Extent) else piece
            if short:
                room = _TLS_RECORD - len(short)
                short, content = short + content[:room], memoryview(content)[room:]
                if len(short) < _TLS_RECORD:
                    continue
                yield short
                short = b""
            if len(content) < _TLS_RECORD:
                short = bytes(content)
            else:
                yield content
    yield short
