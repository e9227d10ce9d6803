"""One accepted socket: non-blocking sends with `sendfile`, TLS, and a deadline for every wait."""

import asyncio
import os
import socket
import ssl
import struct
from collections.abc import Awaitable, Iterable, Iterator, Sequence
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

    def wait(self, seconds: float) -> Awaitable[bool]:
        """Sleep until `wake`. False if the time ran out first."""
        self.deadline = self.loop.time() + seconds
        self._waiter = self.loop.create_future()
        return self._waiter

    def wake(self, in_time: bool = True) -> None:
        waiter, self._waiter, self.deadline = self._waiter, None, inf
        if waiter is not None and not waiter.done():
            waiter.set_result(in_time)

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

    def send(self, parts: Sequence[Part]) -> Awaitable[None] | None:
        """Send parts in order. Unless the kernel takes them all at once, returns what must be awaited."""
        if self.is_tls:
            return self._send_slowly(_for_tls(parts))
        left = len(parts)
        for part in parts:
            left -= 1
            try:
                if type(part) is Extent:
                    sent = os.sendfile(self.descriptor, part.file.descriptor, part.offset, part.length)
                else:
                    sent = self.socket.send(part, _MORE if left else 0)  # type: ignore[arg-type]
            except BlockingIOError:
                sent = 0
            if sent < len(part):
                return self._send_slowly([_after(part, sent), *parts[len(parts) - left :]], full=True)
        return None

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

    async def _send_slowly(self, parts: Iterable[Part], full: bool = False) -> None:
        for part in parts:
            while part:
                # A slow reader may not free enough to wake us in time, so only a refused send counts.
                overdue = full and not await self._writable()
                try:
                    if not isinstance(part, Extent):
                        sent = self.socket.send(part)
                    elif not (
                        sent := os.sendfile(self.descriptor, part.file.descriptor, part.offset, part.length)
                    ):
                        raise OSError("a piece's file shrank while it was being sent")
                except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                    if overdue:
                        raise TimeoutError("the client takes nothing") from None
                    full = True
                    continue
                part = _after(part, sent)
                full = bool(part) and not self.is_tls  # TLS sends one record at a time

    async def _writable(self) -> bool:
        self.loop.add_writer(self.descriptor, self.wake)
        try:
            return await self.wait(SEND_SECONDS)
        finally:
            self.loop.remove_writer(self.descriptor)


def _after(part: Part, sent: int) -> Part:
    return (memoryview(part) if isinstance(part, bytes) else part)[sent:]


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
