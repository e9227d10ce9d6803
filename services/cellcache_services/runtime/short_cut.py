"""Answering a service's commonest GET straight from the parser, with no task and no ASGI messages."""

import asyncio
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cellcache_services.runtime.limits import BoundedProtocol


class Express(Protocol):
    def answer(
        self, url: bytes, lines: list[tuple[bytes, bytes]], address: str | None
    ) -> Sequence[bytes | bytearray | memoryview] | None:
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
                self.transport.writelines(response)
                self._answered = self._answered or _Answered()
                self.cycle = self._answered
                self._answered.scope = self.scope
                return self.on_response_complete()
        self._unset_keepalive_if_required()  # an answer earlier in this very chunk may have set it
        return super().on_headers_complete()


class ShortCutProtocol(BoundedProtocol, _ShortCut):
    """HTTP/1.1 with the limits of every service, and then the short cut. A subclass names its `express`."""
