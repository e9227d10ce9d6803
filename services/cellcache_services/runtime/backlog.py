"""Accepting all the connections that wait, where uvloop takes one for each turn of its loop.

In a busy service a turn is long, so a crowd of new viewers would be let in only over minutes.
"""

import asyncio
import socket
from contextlib import suppress
from functools import partial
from typing import ClassVar

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_AT_ONCE = 256


class BacklogProtocol(HttpToolsProtocol):
    """Each new connection lets in those that wait behind it."""

    listener: ClassVar[socket.socket]
    """The one that the server listens on."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        with suppress(OSError):  # none waits, or the loop's own accept will meet the same fault
            for _ in range(_AT_ONCE):
                joining = self.loop.create_task(self._take(self.listener.accept()[0]))
                self.tasks.add(joining)
                joining.add_done_callback(self.tasks.discard)

    async def _take(self, connection: socket.socket) -> None:
        protocol = partial(type(self), self.config, self.server_state, self.app_state)
        with suppress(OSError):  # the client has gone, or failed its handshake
            await self.loop.connect_accepted_socket(protocol, connection, ssl=self.config.ssl)
