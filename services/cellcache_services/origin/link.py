"""The origin's stand-in for a backhaul: it delays, limits and counts what is sent."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping

from fastapi import Response
from starlette.types import Receive, Scope, Send

from cellcache.http.ranges import Span
from cellcache.sizes import BLOCK_SIZE, KIB
from cellcache_services.origin.objects import ObjectChanged
from cellcache_services.runtime.rate import RateLimiter

log = logging.getLogger(__name__)

_STEPS_A_SECOND = 50


class Link:
    """One link, shared by all responses."""

    def __init__(self, bytes_per_second: int | None, delay: float) -> None:
        self.requests = 0
        self.bytes_sent = 0
        self._delay = delay
        self._limiter = RateLimiter(bytes_per_second)
        step = bytes_per_second // _STEPS_A_SECOND if bytes_per_second else BLOCK_SIZE
        self.step = max(KIB, min(step, BLOCK_SIZE))
        """Bytes sent at once: few on a slow link, so that responses take turns."""

    async def arrive(self) -> None:
        """Count a request, and keep it waiting for the delay."""
        self.requests += 1
        if self._delay:
            await asyncio.sleep(self._delay)

    async def carry(self, count: int) -> None:
        """Wait until the link has had time for these bytes."""
        await self._limiter.take(count)


class Transfer(Response):
    """A span of content, sent over the link until it ends or its reader leaves."""

    def __init__(
        self,
        link: Link,
        status: int,
        headers: Mapping[str, str],
        span: Span,
        read: Callable[[int, int], Awaitable[bytes]],
        close: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(None, status, {**headers, "content-length": str(span.stop - span.start)})
        self._link, self._span, self._read, self._close = link, span, read, close

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        left = asyncio.create_task(_departure(receive))
        try:
            await send(
                {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
            )
            if scope["method"] == "HEAD" or await self._send_span(send, left):
                await send({"type": "http.response.body"})
        except ObjectChanged:
            log.warning("%r changed while it was being sent; the response is cut short", scope["path"])
        finally:
            left.cancel()
            self._close()

    async def _send_span(self, send: Send, left: asyncio.Task[None]) -> bool:
        for start in range(self._span.start, self._span.stop, self._link.step):
            if start > self._span.start:
                await asyncio.sleep(0)  # A send that never blocks would starve other responses.
            data = await self._read(start, min(start + self._link.step, self._span.stop))
            await self._link.carry(len(data))
            if left.done():
                return False
            self._link.bytes_sent += len(data)
            await send({"type": "http.response.body", "body": data, "more_body": True})
        return True


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
