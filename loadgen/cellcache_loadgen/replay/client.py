"""An HTTP client that only GETs, and hashes bodies instead of keeping them.

It sits directly on httptools because a general client spends several times a cache's own time on a
request, and would be what a replay measures.
"""

import asyncio
import ssl
import time
from typing import Any
from urllib.parse import urlsplit

import httptools
import xxhash

from cellcache_loadgen.replay.trust import trusting

_KEPT_FIELDS = frozenset(
    {
        b"location",
        b"content-range",
        b"cache-status",
        b"x-cache",
        b"x-cache-status",
        b"cf-cache-status",
        b"etag",
        b"last-modified",
    }
)
_FRAMING_FIELDS = frozenset({b"content-length", b"transfer-encoding"})


class Failure(Exception):
    """A request that got no whole answer. Its text is the name under which it is counted."""


class _Stale(Failure):
    """The connection ended before the first byte of an answer."""


class Answer:
    """A whole response."""

    __slots__ = ("digest", "fields", "length", "status")

    def __init__(self) -> None:
        self.status = 0
        self.fields: dict[bytes, bytes] = {}
        self.length = 0
        self.digest = 0
        """The body's XXH3."""


class _Connection(asyncio.Protocol):
    """One request at a time. The `on_` methods are httptools' callbacks."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.open = True
        self.deadline = 0.0
        self._patience = 0.0
        self._parser = httptools.HttpResponseParser(self)
        self._hash = xxhash.xxh3_64()
        self._answer = Answer()
        self._waiter: asyncio.Future[Answer] | None = None
        self._heard = self._framed = False

    def ask(self, request: bytes, patience: float, waiter: asyncio.Future[Answer]) -> asyncio.Future[Answer]:
        self._waiter, self._heard, self._patience = waiter, False, patience
        self.deadline = time.monotonic() + patience
        self.transport.write(request)
        return waiter

    def fail(self, failure: Failure) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_exception(failure)
        self.close()

    def close(self) -> None:
        self.open = False
        self.transport.abort()

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self._heard = True
        self.deadline = time.monotonic() + self._patience
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.fail(Failure("not HTTP"))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._heard and self._answer.status and not self._framed and exc is None:
            self.on_message_complete()  # with no length given, the end of the connection ends the body
        self.fail(Failure("cut short") if self._heard else _Stale("connection closed"))

    def on_message_begin(self) -> None:
        self._answer, self._framed = Answer(), False
        self._hash.reset()

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name in _KEPT_FIELDS:
            self._answer.fields[name] = value
        elif name in _FRAMING_FIELDS:
            self._framed = True

    def on_headers_complete(self) -> None:
        self._answer.status = self._parser.get_status_code()

    def on_body(self, body: bytes) -> None:
        self._answer.length += len(body)
        self._hash.update(body)

    def on_message_complete(self) -> None:
        if self._answer.status < 200:
            return
        if self._waiter is None or self._waiter.done():
            self.close()
            return
        self._answer.digest = self._hash.intdigest()
        self._waiter.set_result(self._answer)
        if not self._parser.should_keep_alive():
            self.close()


class Server:
    """The kept-alive connections to one host and port."""

    def __init__(self, url: str, tls_ca: str | None = None, fields: bytes = b"") -> None:
        parts = urlsplit(url)
        secure = parts.scheme == "https"
        self.url = url
        self._address = parts.hostname or "", parts.port or (443 if secure else 80)
        self._tls = trusting(tls_ca) if secure else None
        self._start = b"GET " + parts.path.rstrip("/").encode()
        host = b"" if b"\nhost:" in b"\n" + fields.lower() else b"Host: %s\r\n" % parts.netloc.encode("idna")
        self._fields = b" HTTP/1.1\r\n" + host + b"User-Agent: cellcache-replay\r\n" + fields
        self._idle: list[_Connection] = []
        self._busy: set[_Connection] = set()
        self._loop = asyncio.get_running_loop()

    async def get(self, target: bytes, patience: float, fields: bytes = b"") -> Answer:
        """Ask for a path. It fails once `expire` finds that nothing has come for `patience` seconds."""
        request = b"%s%s%s%s\r\n" % (self._start, target, self._fields, fields)
        reuse = True
        while True:
            reuse = reuse and bool(self._idle)
            connection = self._idle.pop() if reuse else await self._connect(patience)
            if not connection.open:
                if reuse:
                    continue
                raise Failure("connection closed")
            self._busy.add(connection)
            try:
                answer = await connection.ask(request, patience, self._loop.create_future())
            except _Stale:
                if not reuse:
                    raise
                reuse = False  # the server closed an idle connection just as it was taken
            except asyncio.CancelledError:
                connection.close()
                raise
            else:
                self._idle.append(connection)
                return answer
            finally:
                self._busy.discard(connection)

    def expire(self) -> None:
        """Fail the requests that have waited too long. One sweep costs less than a timer for each."""
        now = time.monotonic()
        for connection in [connection for connection in self._busy if connection.deadline < now]:
            connection.fail(Failure("timed out"))

    def close(self) -> None:
        for connection in (*self._idle, *self._busy):
            connection.close()

    async def _connect(self, patience: float) -> _Connection:
        try:
            async with asyncio.timeout(patience):
                return (await self._loop.create_connection(_Connection, *self._address, ssl=self._tls))[1]
        except TimeoutError:
            raise Failure("timed out") from None
        except ssl.SSLError as error:
            raise Failure(f"TLS failed ({error.reason}; see --tls-ca)") from None
        except ConnectionRefusedError:
            raise Failure("connection refused") from None
        except OSError as error:
            raise Failure(f"no connection ({error.strerror or error})") from None
