"""One kept HTTP/1.1 connection to a peer, which reads each answer straight into its final buffer.

A general client copies a body three times on its way, which for fragments is most of a read's cost.
This one speaks only to the peer route, whose answers always have a length.
"""

import asyncio
import re
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from cellcache.sizes import KIB, MIB

_LONGEST_HEAD = 4 * KIB
_LONGEST_ANSWER = 64 * MIB
# An atomic group, since `(?:...)*+` matches wrongly before Python 3.11.5, and Debian 12 has 3.11.2.
_HEAD = re.compile(
    rb"HTTP/1\.1 (\d{3})[^\r]*(?>(?:\r\ncontent-length: *(\d{1,12})|\r\n[^\r]+)*)\r\n\r\n", re.IGNORECASE
)


class Unreachable(ConnectionError):
    """A peer gave no answer."""


class NotUnderstood(Unreachable):
    """A peer answered 400, as one of protocol 1 does to a newer call."""


class Closed(Unreachable):
    """A peer closed the connection, perhaps only because it was idle."""


class PeerConnection(asyncio.BufferedProtocol):
    """Carries one exchange at a time. Every fault closes it."""

    def __init__(self) -> None:
        self._head = memoryview(bytearray(_LONGEST_HEAD))
        self._body: memoryview | None = None
        self._filled = 0
        self._on_answer: Callable[[memoryview | Unreachable], None] | None = None

    @property
    def is_open(self) -> bool:
        return not self._transport.is_closing()

    def exchange(self, request: bytes, on_answer: Callable[[memoryview | Unreachable], None]) -> None:
        """Send a request, and call back once: with the body of its 200, or with the fault."""
        self._on_answer = on_answer
        self._transport.write(request)

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._finish(Closed("it closed the connection"))

    def get_buffer(self, sizehint: int) -> Any:
        return (self._head if self._body is None else self._body)[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._on_answer is None:
            return self.close()
        if self._body is None:
            self._read_head()
        if self._body is not None and self._filled == len(self._body):
            self._finish(self._body)

    def _read_head(self) -> None:
        arrived = self._head[: self._filled]
        if (found := _HEAD.match(arrived)) is None:
            return (
                self._finish(Unreachable("its answer is not HTTP")) if self._filled == _LONGEST_HEAD else None
            )
        if found[1] != b"200" or not found[2]:
            fault = NotUnderstood if found[1] == b"400" else Unreachable
            return self._finish(fault(f"it answered {found[1].decode()}"))
        early, length = arrived[found.end() :], int(found[2])
        if not len(early) <= length <= _LONGEST_ANSWER:
            return self._finish(Unreachable("its answer has an impossible length"))
        self._body = np.empty(length, np.uint8).data  # unlike a bytearray, not filled with zeros first
        self._body[: len(early)] = early
        self._filled = len(early)

    def _finish(self, outcome: memoryview | Unreachable) -> None:
        on_answer, self._on_answer, self._body, self._filled = self._on_answer, None, None, 0
        if isinstance(outcome, Unreachable):
            self.close()
        if on_answer:
            on_answer(outcome)
