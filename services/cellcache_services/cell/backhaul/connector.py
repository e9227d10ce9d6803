"""Connections to origins, with two things that aiohttp's lack.

An origin's 1xx responses go to whoever made the request (RFC 9110 §15.2). And bytes past a response's
`Content-Length` cost the connection, but not the response (RFC 9112 §6.3).
"""

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from functools import partial
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler

from cellcache.http.fields import Fields, end_to_end

OnInterim = Callable[[int, Fields], Awaitable[None]]

listener: ContextVar[OnInterim | None] = ContextVar("listener", default=None)
"""Set around one request."""

_MOST_INTERIM = 16


class OriginConnector(aiohttp.TCPConnector):
    def __init__(self, limit: int, tls: ssl.SSLContext | bool) -> None:
        super().__init__(limit=limit, ssl=tls)
        protocol: type[ResponseHandler] = _OriginProtocol
        self._factory = partial(protocol, loop=asyncio.get_running_loop())


class _OriginProtocol(ResponseHandler):
    _awaits_head = False
    _interim = 0

    def set_response_params(self, **parameters: Any) -> None:
        self._awaits_head, self._interim = True, 0
        super().set_response_params(**parameters)

    def data_received(self, data: bytes) -> None:
        """The parser drops all that it has read of a chunk with a fault in it, so the head goes in alone."""
        if self._awaits_head and (end := data.find(b"\r\n\r\n")) >= 0:
            self._awaits_head = False
            super().data_received(data[: end + 4])
            if not (data := data[end + 4 :]):
                return
        super().data_received(data)

    async def read(self) -> Any:
        message, payload = await super().read()
        if 101 < message.code < 200 and (on_interim := listener.get()) and self._interim < _MOST_INTERIM:
            self._interim += 1
            await on_interim(message.code, decoded(message.raw_headers))
        return message, payload


def decoded(lines: Iterable[tuple[bytes, bytes]]) -> Fields:
    """The end-to-end fields among a response's header lines."""
    return end_to_end((name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in lines)
