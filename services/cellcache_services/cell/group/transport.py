"""Carries envelopes between cells: MessagePack in HTTP posts, on kept-alive connections."""

import asyncio
import ssl
from contextlib import suppress
from functools import lru_cache
from typing import Protocol
from urllib.parse import urlsplit

import msgspec

from cellcache_services.cell.group.connection import Connection
from cellcache_services.cell.protocol import Answer, Envelope

PEER_ROUTE = "/_cellcache/peer"
MEDIA_TYPE = "application/vnd.cellcache.v1+msgpack"

encode = msgspec.msgpack.Encoder().encode
decode_envelope = msgspec.msgpack.Decoder(Envelope).decode
decode_answer = msgspec.msgpack.Decoder(Answer).decode

_KEPT_CONNECTIONS = 32  # to each peer; the peer closes those that stay idle


class Unreachable(Exception):
    """A peer gave no answer."""


class Transport(Protocol):
    """A way to reach peers."""

    async def exchange(self, url: str, envelope: Envelope) -> Answer:
        """Deliver an envelope, or raise `Unreachable`. It may wait for good: deadlines are the caller's."""


class HttpTransport:
    def __init__(self, token: str, tls: ssl.SSLContext) -> None:
        self._token = token
        self._tls = tls
        self._idle: dict[str, list[Connection]] = {}

    async def exchange(self, url: str, envelope: Envelope) -> Answer:
        body = encode(envelope)
        head = _request_head(url, self._token) % len(body)
        idle = self._idle.setdefault(url, [])
        try:
            while idle:  # the peer may have closed it since; every call is safe to repeat
                with suppress(ConnectionError):
                    return await self._use(idle.pop(), idle, head, body)
            return await self._use(await self._connect(url), idle, head, body)
        except (OSError, ValueError, msgspec.DecodeError) as fault:
            raise Unreachable(str(fault) or type(fault).__name__) from fault

    async def close(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop().close()

    async def _connect(self, url: str) -> Connection:
        place = urlsplit(url)
        tls = self._tls if place.scheme == "https" else None
        port = place.port or (443 if tls else 80)
        connecting = asyncio.get_running_loop().create_connection(
            Connection, place.hostname or "", port, ssl=tls
        )
        return (await connecting)[1]

    @staticmethod
    async def _use(connection: Connection, idle: list[Connection], head: bytes, body: bytes) -> Answer:
        answer = await connection.exchange(head, body)
        if len(idle) < _KEPT_CONNECTIONS:
            idle.append(connection)
        else:
            connection.close()
        return decode_answer(answer)


@lru_cache(maxsize=1024)
def _request_head(url: str, token: str) -> bytes:
    """With `%d` in place of the body's length."""
    place = urlsplit(url)
    lines = f"POST {place.path}{PEER_ROUTE} HTTP/1.1\r\nhost: {place.netloc}\r\n"
    lines += f"authorization: Bearer {token}\r\ncontent-type: {MEDIA_TYPE}\r\n"
    return lines.replace("%", "%%").encode() + b"content-length: %d\r\n\r\n"
