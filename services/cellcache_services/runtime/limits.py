"""Bounds on what a request may make a service hold: its head, its body, and the time it takes to arrive."""

import asyncio

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from cellcache.sizes import KIB, MIB, format_size
from cellcache_services.runtime.problems import MEDIA_TYPE, problem, problem_body

MAX_BODY = 16 * MIB
MAX_HEAD = 64 * KIB
"""The request line and headers together."""
HEAD_SECONDS = 30.0
"""How long a head may take to arrive."""


class BodyLimit:
    """ASGI middleware that answers 413 to a body over the limit, whether announced or chunked."""

    def __init__(self, app: ASGIApp, limit: int = MAX_BODY) -> None:
        self._app = app
        self._limit = limit
        self._refusal = f"the body is larger than {format_size(limit)}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        for name, value in scope.get("headers", ()):
            if name == b"content-length" and int(value) > self._limit:
                return await problem(413, self._refusal)(scope, receive, send)
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._limit:
                raise HTTPException(413, self._refusal)
            return message

        await self._app(scope, receive_within_limit, send)


class BoundedProtocol(HttpToolsProtocol):
    """uvicorn's HTTP/1.1, which by itself would wait forever for a head and buffer any amount of it."""

    _arrived = 0
    """Bytes received since the last whole head: at least the size of the one being read."""
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        earlier = self.scope
        self._arrived += len(data)
        super().data_received(data)
        if self.cycle is not None and self.cycle.scope is self.scope:
            self._arrived = 0
            return
        if self.scope is not earlier and self.cycle is not None:
            # The head began somewhere in this chunk, perhaps behind a large body.
            self._arrived = min(len(data), MAX_HEAD)
        if self._arrived > 2 * MAX_HEAD:
            self._refuse_head()
        else:
            self._await_head()

    def on_headers_complete(self) -> None:
        if self._deadline is not None:
            self._stop_waiting()
        if self._arrived > MAX_HEAD and self._head_size() > MAX_HEAD:
            self._refuse_head()
            raise ValueError("head too large")  # The only way to stop the parser.
        super().on_headers_complete()

    def send_400_response(self, msg: str) -> None:
        self._refuse(400, "the request is not valid HTTP/1.1")

    def _head_size(self) -> int:
        return len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)

    def _await_head(self) -> None:
        if self._deadline is None:
            self._deadline = self.loop.call_later(HEAD_SECONDS, self.transport.close)

    def _stop_waiting(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None

    def _refuse_head(self) -> None:
        self._refuse(431, f"the request line and headers are larger than {format_size(MAX_HEAD)}")

    def _refuse(self, status: int, detail: str) -> None:
        if self.transport.is_closing():
            return
        # An answer written into the middle of an earlier response would pass for its content.
        if self.cycle is None or self.cycle.response_complete or not self.cycle.response_started:
            body = problem_body(status, detail)
            fields = f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(body)}\r\nconnection: close\r\n\r\n"
            self.transport.write(STATUS_LINE[status] + fields.encode() + body)
        self.transport.close()
