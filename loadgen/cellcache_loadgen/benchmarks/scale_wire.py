"""A kept HTTP connection that costs so little that one process can hold those of a thousand cells."""

import asyncio
from urllib.parse import urlsplit

import httptools

from cellcache.errors import CellcacheError


class Connection(asyncio.Protocol):
    """One request at a time. It connects at its first."""

    def __init__(self, url: str, token: str) -> None:
        self._address = address = urlsplit(url)
        self._fields = f"Host: {address.netloc}\r\nAuthorization: Bearer {token}\r\n".encode()
        self._parser = httptools.HttpResponseParser(self)
        self._transport: asyncio.Transport | None = None
        self._answer: asyncio.Future[bytes] | None = None
        self._chunks: list[bytes] = []

    async def ask(self, target: str, json: bytes | None = None, expect: int = 200) -> bytes:
        """POST `json`, or GET without it, and return the answer's body."""
        loop = asyncio.get_running_loop()
        if self._transport is None:
            host, port = self._address.hostname or "", self._address.port or 80
            try:
                self._transport, _ = await loop.create_connection(lambda: self, host, port)
            except OSError as error:
                raise CellcacheError(f"cannot connect to the controller: {error}") from error
        if json is None:
            request = b"GET %b HTTP/1.1\r\n%b\r\n" % (target.encode(), self._fields)
        else:
            content = b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%b" % (len(json), json)
            request = b"POST %b HTTP/1.1\r\n%b%b" % (target.encode(), self._fields, content)
        self._answer = loop.create_future()
        self._transport.write(request)
        body = await self._answer
        if (status := self._parser.get_status_code()) != expect:
            raise CellcacheError(f"the controller answered {target} with {status}: {body[:200].decode()}")
        return body

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        if self._answer is not None and not self._answer.done():
            self._answer.set_exception(CellcacheError("the controller closed a connection unanswered"))

    def on_body(self, chunk: bytes) -> None:
        self._chunks.append(chunk)

    def on_message_complete(self) -> None:
        chunks, self._chunks = self._chunks, []
        if self._answer is not None and not self._answer.done():
            self._answer.set_result(b"".join(chunks))
