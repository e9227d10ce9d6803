"""One kept HTTP/1.1 connection to a peer, which reads each answer straight into its final buffer.

A general client copies a body three times on its way, which for fragments is most of a read's cost.
This one speaks only to the peer route, whose answers always have a length.
"""

import asyncio
import re
from typing import Any, cast

import numpy as np

from cellcache.sizes import KIB, MIB

_LONGEST_HEAD = 4 * KIB
_LONGEST_ANSWER = 64 * MIB
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d{1,12})\r\n", re.IGNORECASE)


class Connection(asyncio.BufferedProtocol):
    """Carries one exchange at a time. Every fault is a `ConnectionError`, and closes it."""

    def __init__(self) -> None:
        self._head = bytearray(_LONGEST_HEAD)
        self._body: memoryview | None = None
        self._filled = 0
        self._answer: asyncio.Future[memoryview] | None = None

    @property
    def is_open(self) -> bool:
        return not self._transport.is_closing()

    async def exchange(self, head: bytes, body: bytes) -> memoryview:
        """Send a request, and return the body of its 200."""
        if not self.is_open:
            raise ConnectionError("it closed the connection")
        self._answer = asyncio.get_running_loop().create_future()
        self._transport.writelines((head, body))
        try:
            return await self._answer
        except asyncio.CancelledError:
            self.close()  # its answer would be taken for the next one's
            raise
        finally:
            self._answer = None

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("it closed the connection")

    def get_buffer(self, sizehint: int) -> Any:
        return memoryview(self._head if self._body is None else self._body)[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._answer is None:
            return self._fail("it spoke out of turn")
        if self._body is None:
            self._read_head()
        if self._body is not None and self._filled == len(self._body):
            if not self._answer.done():
                self._answer.set_result(self._body)
            self._body, self._filled = None, 0

    def _read_head(self) -> None:
        start = self._head.find(b"\r\n\r\n", 0, self._filled) + 4
        if start < 4:
            return self._fail("its answer is not HTTP") if self._filled == _LONGEST_HEAD else None
        stated = _LENGTH.search(self._head, 0, start)
        if not self._head.startswith(b"HTTP/1.1 200 ") or stated is None:
            return self._fail(f"it answered {bytes(self._head[9:12]).decode(errors='replace')}")
        early, length = self._filled - start, int(stated[1])
        if not early <= length <= _LONGEST_ANSWER:
            return self._fail("its answer has an impossible length")
        self._body = np.empty(length, np.uint8).data  # unlike a bytearray, not filled with zeros first
        self._body[:early] = self._head[start : self._filled]
        self._filled = early

    def _fail(self, reason: str) -> None:
        self._body, self._filled = None, 0
        if self._answer is not None and not self._answer.done():
            self._answer.set_exception(ConnectionError(reason))
        self.close()
