"""Answering a service's commonest GET straight from the parser, with no task and no ASGI messages."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cellcache_services.runtime.limits import BoundedProtocol

Parts = Sequence[bytes | bytearray | memoryview]


@dataclass(slots=True)
class FromFile:
    """A response whose body also lies in an open file, from which the kernel can send it without a copy."""

    head: bytes
    body: memoryview
    descriptor: int
    offset: int


class Express(Protocol):
    def answer(
        self, url: bytes, lines: list[tuple[bytes, bytes]], address: str | None
    ) -> Parts | FromFile | None:
        """The whole response as it goes on the wire, or None to leave the request to the app."""


class _Answered:
    """Stands in for uvicorn's record of a request whose response is complete."""

    response_started = response_complete = True
    scope: Any = None

    def __init__(self) -> None:
        self.message_event = asyncio.Event()


class _ShortCut(HttpToolsProtocol):
    express: ClassVar[Express]
    _answered: Any = None
    _answered_at = 0.0
    _idling: asyncio.TimerHandle | None = None

    def on_headers_complete(self) -> None:
        parser, idle = self.parser, self.cycle is None or self.cycle.response_complete
        plain = (
            parser.get_method() == b"GET"
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
        )
        if idle and plain and not self.flow.write_paused:
            response = self.express.answer(self.url, self.headers, self.client[0] if self.client else None)
            if response is not None:
                if parts := self._send(response) if isinstance(response, FromFile) else response:
                    self.transport.writelines(parts)
                return self._note_answer()
        self._unset_keepalive_if_required()  # an answer earlier in this very chunk may have set it
        return super().on_headers_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._idling is not None:
            self._idling.cancel()
        super().connection_lost(exc)

    def _send(self, response: FromFile) -> Parts:
        """Send what the socket takes at once, and return the rest. Faults are the transport's to find."""
        head, body = response.head, response.body
        if self.scheme == "http" and not (
            self.transport.get_write_buffer_size() or self.transport.is_closing()
        ):
            socket = self.transport.get_extra_info("socket").fileno()
            with suppress(OSError):
                if not (head := head[os.write(socket, head) :]):
                    body = body[os.sendfile(socket, response.descriptor, response.offset, len(body)) :]
        return [part for part in (head, body) if part]

    def _note_answer(self) -> None:
        """In place of uvicorn's `on_response_complete`, which would make and cancel a timer each time."""
        self._answered = self._answered or _Answered()
        self.cycle = self._answered
        self._answered.scope = self.scope
        self._answered_at = self.loop.time()
        if self._idling is None:
            self._idling = self.loop.call_later(self.timeout_keep_alive, self._close_if_idle)

    def _close_if_idle(self) -> None:
        self._idling = None
        if self._answered.scope is not self.scope:  # a later request has begun, under its own deadlines
            return
        if (left := self._answered_at + self.timeout_keep_alive - self.loop.time()) > 0:
            self._idling = self.loop.call_later(left, self._close_if_idle)
        else:
            self.transport.close()


class ShortCutProtocol(BoundedProtocol, _ShortCut):
    """HTTP/1.1 with the limits of every service, and then the short cut. A subclass names its `express`."""
