"""One client's connection: parses its requests, within limits, and runs the handler on each in turn."""

import asyncio
import logging
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf

import httptools

from cellcache.http.fields import combine
from cellcache.sizes import KIB, format_size
from cellcache_services.cell.server.request import Request, header_lines
from cellcache_services.cell.server.socket_io import ClientSocket
from cellcache_services.runtime.limits import HEAD_SECONDS, MAX_HEAD

log = logging.getLogger(__name__)

Handler = Callable[[Request], Awaitable[None]]

KEEP_ALIVE_SECONDS = 75
"""Longer than clients keep idle connections, so that none sends a request into a closing one."""
_READ_SIZE = 256 * KIB
_MOST_QUEUED = 8  # requests, or reads of one body
_HALF_CLOSE_SECONDS = 1
"""A client that stops sending this soon after its request may still be reading. Later, it has left."""
_LINGER_SECONDS = 2
_buffer = memoryview(bytearray(_READ_SIZE))


class Connection:
    """Its task is cancelled when the client leaves, which ends whatever the handler was waiting for."""

    def __init__(
        self, accepted: socket.socket, address: str, tls: ssl.SSLContext | None, handler: Handler
    ) -> None:
        self.client = ClientSocket(accepted, tls)
        self.current: Request | None = None
        self.closing = False
        """Set it to have the connection close after the current response."""
        self._address = address
        self._handler = handler
        self._parser = httptools.HttpRequestParser(self)
        self._queue: deque[Request] = deque()
        self._arriving: Request | None = None
        self._target = b""
        self._fields: list[tuple[str, str]] = []
        self._head_size = 0
        self._unparsed = 0
        self._head_began = 0.0
        self._last_request = 0.0
        self._refusal: tuple[int, str] | None = None
        self._reading = self._ended = False
        self.task = asyncio.create_task(self._serve())

    async def _serve(self) -> None:
        reset = True
        try:
            await self.client.handshake(HEAD_SECONDS)
            self._head_began = self.client.loop.time()
            while request := self._queue.popleft() if self._queue else await self._next_request():
                self.current = request
                await self._handler(request)
                self.current = None
                if not (request.finished and request.keep_alive) or self.closing:
                    break
            else:
                if self._refusal:
                    request = self._request("GET", {}, True, False)
                    await request.refuse(*self._refusal)
            # A reset is the only way to tell an HTTP/1.0 client that a body is short.
            reset = bool(request and not request.finished and not request.is_http_1_1)
            if request and request.finished and not request.arrived_whole:
                await self._linger()
        except OSError as fault:
            log.debug("dropped the connection of %s: %s", self._address, fault)
        except Exception:
            log.exception("a request failed")
            if self.current and not self.current.status:
                with suppress(OSError):
                    self.current.keep_alive = reset = False
                    await self.current.refuse(500, "the cell failed; its log has the cause")
        finally:
            self.client.close(reset)
            del self._parser  # it refers back to this connection

    async def _next_request(self) -> Request | None:
        while not self._queue:
            if self._ended or self.closing:
                return None
            if not self._reading:
                self._resume_reading()
            seconds: float = KEEP_ALIVE_SECONDS
            if self._head_began:
                seconds = self._head_began + HEAD_SECONDS - self.client.loop.time()
            if seconds <= 0 or not await self.client.wait(seconds):
                return None
        return self._queue.popleft()

    async def _linger(self) -> None:
        """Discard what the client still sends, since closing on unread bytes would destroy our answer."""
        self._pause_reading()
        if not self.client.is_tls:
            self.client.socket.shutdown(socket.SHUT_WR)
            with suppress(TimeoutError):
                async with asyncio.timeout(_LINGER_SECONDS):
                    while await self.client.loop.sock_recv(self.client.socket, _READ_SIZE):
                        await asyncio.sleep(0)

    def _resume_reading(self) -> None:
        if not self._reading and not self._ended:
            self._reading = True
            self.client.loop.add_reader(self.client.descriptor, self._read)

    def _pause_reading(self) -> None:
        self._reading = False
        self.client.loop.remove_reader(self.client.descriptor)

    def _read(self) -> None:
        try:
            size = self.client.socket.recv_into(_buffer)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except OSError:
            return self._end(left=True)
        if not size:
            return self._end(left=self._has_left())
        self.feed(_buffer[:size])
        if len(self._queue) > _MOST_QUEUED or (self._arriving and len(self._arriving.unread) > _MOST_QUEUED):
            self._pause_reading()
        self.client.wake()

    def _has_left(self) -> bool:
        """Whether the end of a client's input means that it has gone, and is not just a half-close."""
        if self._arriving or self.current is None:
            return self._arriving is not None
        if self.client.deadline < inf:  # a send is waiting for it, and will find out
            return False
        return self.current.sent > 0 or self.client.loop.time() - self._last_request > _HALF_CLOSE_SECONDS

    def feed(self, data: bytes | memoryview) -> None:
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._decline_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserError:
            self._refuse(400, "the request is not valid HTTP/1.1")
        if self._unparsed > MAX_HEAD + _READ_SIZE:  # the parser buffers a field until it ends
            self._refuse_head()

    def _decline_upgrade(self, rest: bytes | memoryview) -> None:
        """The parser takes the body for another protocol, so parse again without `Upgrade`."""
        request, self._parser = self._upgrade, httptools.HttpRequestParser(self)
        if request.method == "CONNECT":
            return self._refuse(501, "a cell does not pass CONNECT on")
        request.headers.pop("upgrade", None)
        line = f"{request.method} {request.target} HTTP/1.{int(request.is_http_1_1)}\r\n".encode("latin-1")
        self.feed(b"%b%b\r\n%b" % (line, header_lines(request.headers), bytes(rest)))

    def _refuse(self, status: int, detail: str) -> None:
        """Answer the requests before this one, then the refusal, and close."""
        self._refusal = self._refusal or (status, detail)
        if self._arriving in self._queue:
            self._queue.pop()
            self._arriving = None
        self._end(left=self._arriving is not None)

    def _refuse_head(self) -> None:
        self._refuse(431, f"the request line and headers are larger than {format_size(MAX_HEAD)}")

    def _end(self, left: bool) -> None:
        self._ended = True
        self._pause_reading()
        if left:
            self.task.cancel()
        self.client.wake()

    def _request(self, method: str, headers: dict[str, str], is_http_1_1: bool, keep_alive: bool) -> Request:
        target = self._target.decode("latin-1")
        return Request(
            self.client, self._address, method, target, headers, is_http_1_1, keep_alive, self._resume_reading
        )

    def on_message_begin(self) -> None:
        self._target, self._fields, self._head_size = b"", [], 0
        self._head_began = self._head_began or self.client.loop.time()

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_size += len(name) + len(value) + 4
        self._fields.append((name.decode("latin-1").lower(), value.decode("latin-1").rstrip(" \t")))

    def on_headers_complete(self) -> None:
        parser, fields = self._parser, self._fields
        self._last_request, self._head_began, self._unparsed = self.client.loop.time(), 0, 0
        headers = dict(fields)
        if len(headers) < len(fields):
            headers = combine(fields)
        is_http_1_1 = parser.get_http_version() == "1.1"
        if self._head_size + len(self._target) > MAX_HEAD:
            self._refuse_head()
        elif "," in headers.get("host", "," * is_http_1_1):
            self._refuse(400, "the request needs exactly one Host header")
        request = self._request(
            parser.get_method().decode(), headers, is_http_1_1, parser.should_keep_alive()
        )
        if parser.should_upgrade():
            self._upgrade = request
        elif not self._ended:
            self._arriving = request
            self._queue.append(request)

    def on_body(self, part: bytes) -> None:
        self._unparsed = 0
        if self._arriving:
            self._arriving.unread.append(part)

    def on_message_complete(self) -> None:
        if self._arriving:
            self._arriving.arrived_whole, self._arriving = True, None
