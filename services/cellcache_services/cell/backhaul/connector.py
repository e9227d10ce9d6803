"""Hands an origin's 1xx responses, which aiohttp would drop, to whoever made the request (RFC 9110 §15.2)."""

from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from typing import Any

import aiohttp
from aiohttp.connector import Connection

from cellcache.http.fields import Fields, end_to_end

OnInterim = Callable[[int, Fields], Awaitable[None]]

listener: ContextVar[OnInterim | None] = ContextVar("listener", default=None)
"""Set around one request."""

_MOST_PASSED = 16


class InterimResponses(aiohttp.ClientResponse):
    """A `response_class`. It watches the messages that `start` reads on its way to the final one."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        on_interim, protocol = listener.get(), connection.protocol
        if on_interim is None or protocol is None:
            return await super().start(connection)
        read, passed = protocol.read, 0

        async def read_and_pass_on() -> Any:
            nonlocal passed
            message, payload = await read()
            if 101 < message.code < 200 and (passed := passed + 1) <= _MOST_PASSED:
                await on_interim(message.code, decoded(message.raw_headers))
            return message, payload

        vars(protocol)["read"] = read_and_pass_on
        try:
            return await super().start(connection)
        finally:
            del vars(protocol)["read"]


def decoded(lines: Iterable[tuple[bytes, bytes]]) -> Fields:
    """The end-to-end fields among a response's header lines."""
    return end_to_end((name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in lines)
