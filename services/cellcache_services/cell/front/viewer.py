"""One viewer's request and the response to it, over ASGI."""

import asyncio
import string
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from urllib.parse import quote

from starlette.types import Receive, Scope, Send

from cellcache.http.fields import request_headers
from cellcache.sizes import KIB
from cellcache_services.cell.storage.pieces import Content
from cellcache_services.cell.tally import Tally
from cellcache_services.runtime.rate import RateLimiter

SEND_SECONDS = 60
"""How long a viewer may take nothing before it is cut off."""
_PACED_SLICE = 32 * KIB

Lines = list[tuple[bytes, bytes]]


class Viewer:
    """Each write waits for the viewer's socket to drain, so a slow viewer holds back only itself."""

    __slots__ = ("_receive", "_send", "_tally", "headers", "pace", "received", "scope", "sent", "status")

    def __init__(self, scope: Scope, receive: Receive, send: Send, pace: RateLimiter, tally: Tally) -> None:
        self.scope = scope
        self.headers = request_headers(scope["headers"])
        self.pace = pace
        self.status = 0
        """Zero until the response has begun."""
        self.sent = self.received = 0
        self._receive = receive
        self._send = send
        self._tally = tally

    @property
    def path(self) -> str:
        return self.scope["raw_path"].decode("latin-1")

    @property
    def query(self) -> str:
        raw = self.scope["query_string"]
        return raw.decode() if raw.isascii() else quote(raw, safe=string.punctuation)

    async def body(self, limit: int) -> AsyncIterator[bytes]:
        """The request's body. Past the limit it fails, so that the origin does not take it for whole."""
        more = True
        while more:
            async with asyncio.timeout(SEND_SECONDS):
                message = await self._receive()
            if message["type"] == "http.disconnect":
                raise ConnectionResetError("the viewer left before its request was complete")
            more = message.get("more_body", False)
            self.received += len(part := message.get("body", b""))
            if self.received > limit:
                raise ConnectionAbortedError("the request's body is too large")
            yield part

    async def respond(self, status: int, lines: Lines, body: Content = b"", content: bool = True) -> None:
        """Send a whole response. `content` says that the body counts as served."""
        await self._begin(status, lines)
        if content and self.pace.bytes_per_second:
            await self._write(body)
            body = b""
        elif content:
            self._count(len(body))
        await self._send({"type": "http.response.body", "body": body})

    async def stream(self, status: int, lines: Lines, parts: AsyncGenerator[Content, None]) -> None:
        """Send parts as they come, until the viewer leaves. A fault before the first sends nothing."""
        sending = asyncio.create_task(self._pour(status, lines, parts))
        leaving = asyncio.create_task(self._leaves())
        try:
            await asyncio.wait((sending, leaving), return_when=asyncio.FIRST_COMPLETED)
        finally:
            leaving.cancel()
            sending.cancel()
        await asyncio.wait([sending])
        if not sending.cancelled():
            sending.result()

    async def _pour(self, status: int, lines: Lines, parts: AsyncGenerator[Content, None]) -> None:
        async with aclosing(parts):
            first = await anext(parts, b"")
            await self._begin(status, lines)
            await self._write(first)
            del first
            async for part in parts:
                await self._write(part)
        async with asyncio.timeout(SEND_SECONDS):
            await self._send({"type": "http.response.body"})

    async def _begin(self, status: int, lines: Lines) -> None:
        self.status = status
        await self._send({"type": "http.response.start", "status": status, "headers": lines})

    async def _write(self, content: Content) -> None:
        step = _PACED_SLICE if self.pace.bytes_per_second else max(1, len(content))
        for start in range(0, len(content), step):
            part = content[start : start + step]
            await self.pace.take(len(part))
            async with asyncio.timeout(SEND_SECONDS):
                await self._send({"type": "http.response.body", "body": part, "more_body": True})
            self._count(len(part))

    async def _leaves(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass

    def _count(self, size: int) -> None:
        self.sent += size
        self._tally.served_bytes += size
