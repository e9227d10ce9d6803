"""One request on a connection, and the framing of its response (RFC 9112)."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from email.utils import formatdate
from http import HTTPStatus

from cellcache_services.cell.server.socket_io import SEND_SECONDS, ClientSocket
from cellcache_services.cell.storage.pieces import Content, Part
from cellcache_services.runtime.problems import MEDIA_TYPE, problem_body

_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}


_JOINED = 4096  # a copy of this much costs less than a system call


class BodyTooLarge(ConnectionError):
    """A request's body has passed its limit."""


class Request:
    """A handler calls `begin`, `send` and `finish`.

    If it returns before `finish`, the client sees a failure.
    """

    status = 0
    """Zero until the response has begun."""
    sent = 0
    """Bytes of content."""
    finished = False
    received = 0
    arrived_whole = False
    _head = b""
    _length: int | None = None
    _chunked = False
    _has_content = True

    def __init__(
        self, client: ClientSocket, address: str, method: str, target: str, headers: dict[str, str],
        is_http_1_1: bool, keep_alive: bool, resume_reading: Callable[[], None],
    ) -> None:  # fmt: skip
        self.client = client
        self.address = address
        self.method = method
        self.target = target
        self.headers = headers
        """Names are in lower case, and repeated fields are combined."""
        self.is_http_1_1 = is_http_1_1
        self.keep_alive = keep_alive
        self.unread: deque[bytes] = deque()
        self._resume_reading = resume_reading

    async def body(self, limit: int) -> AsyncIterator[bytes]:
        """The body as it arrives. Raises `BodyTooLarge` past the limit, so that none takes it for whole."""
        if not self.arrived_whole and self.headers.get("expect", "").lower() == "100-continue":
            await self.interim(100)
        while self.unread or not self.arrived_whole:
            if not self.unread:
                self._resume_reading()
                if not await self.client.wait(SEND_SECONDS):
                    raise TimeoutError("the request's body did not arrive")
                continue
            self.received += len(part := self.unread.popleft())
            if self.received > limit:
                raise BodyTooLarge
            yield part

    async def read(self, limit: int) -> bytes:
        if self.arrived_whole and len(self.unread) == 1 and len(self.unread[0]) <= limit:
            return self.unread.pop()
        return b"".join([part async for part in self.body(limit)])

    async def interim(self, status: int, lines: bytes = b"") -> None:
        """Send a 1xx response, to a client that understands one."""
        if self.is_http_1_1 and (rest := self.client.send((b"%b%b\r\n" % (_status_line(status), lines),))):
            await rest

    def begin(self, status: int, lines: bytes, length: int | None) -> None:
        """Set the status and the header lines, which go out with the first content. This adds the framing."""
        self.status, self._length = status, length
        self._has_content = self.method != "HEAD" and status != 204 and status != 304
        framing = b""
        if length is not None and status != 204 and status != 304:
            framing = b"content-length: %d\r\n" % length
        elif self._has_content and self.is_http_1_1:
            framing, self._chunked = b"transfer-encoding: chunked\r\n", True
        elif self._has_content:
            self.keep_alive = False
        if not (self.keep_alive and self.arrived_whole):
            framing, self.keep_alive = framing + b"connection: close\r\n", False
        elif not self.is_http_1_1:
            framing += b"connection: keep-alive\r\n"
        self._head = b"%b%b%b\r\n" % (_status_line(status), lines, framing)

    async def send(self, parts: Sequence[Part]) -> None:
        """Send the headers if they still wait, and content. Returns when the socket has taken it."""
        size = 0
        for part in parts if self._has_content else ():
            size += len(part)
        head, self._head = self._head, b""
        if not size:
            parts = (head,) if head else ()
        elif self._chunked:
            parts = (head + b"%x\r\n" % size, *parts, b"\r\n")
        elif type(first := parts[0]) is bytes and len(first) < _JOINED:
            parts = (head + first, *parts[1:])
        elif head:
            parts = (head, *parts)
        if head:
            # Let the other requests of this turn of the loop get as far. Lookups then run back to back, and
            # so do the system calls that would otherwise empty the processor's caches between them.
            await asyncio.sleep(0)
        if rest := self.client.send(parts):
            await rest
        self.sent += size

    async def finish(self) -> None:
        if self._has_content and self._length is not None and self.sent != self._length:
            raise ConnectionError(f"the response has {self.sent} bytes, not {self._length}")
        if (ending := self._head + b"0\r\n\r\n" * self._chunked) and (rest := self.client.send((ending,))):
            await rest
        self.finished = True

    async def respond(self, status: int, lines: bytes, body: Content = b"") -> None:
        """Send a whole response of the cell's own."""
        self.begin(status, lines + date_line(), len(body))
        await self.send((body,))
        await self.finish()

    async def refuse(self, status: int, detail: str, lines: bytes = b"") -> None:
        """Send a problem document."""
        headers = {"content-type": MEDIA_TYPE, "cache-control": "no-store"}
        headers |= {"retry-after": "1"} if status == 503 else {}
        await self.respond(status, header_lines(headers) + lines, problem_body(status, detail))


def header_lines(headers: Mapping[str, str]) -> bytes:
    return "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode("latin-1")


def date_line() -> bytes:
    return b"date: %b\r\n" % formatdate(time.time(), usegmt=True).encode()


def _status_line(status: int) -> bytes:
    return _STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status
