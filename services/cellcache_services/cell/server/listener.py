"""Accepts connections, enforces their deadlines, and closes them when the cell stops."""

import asyncio
import errno
import logging
import socket
import ssl

from cellcache_services.cell.server.connection import Connection, Handler

log = logging.getLogger(__name__)

_ACCEPTED_AT_ONCE = 256
_TICK_SECONDS = 1


class Listener:
    """One timer checks every connection's deadline, so that a request needs no timer of its own."""

    def __init__(self, listening: socket.socket, tls: ssl.SSLContext | None, handler: Handler) -> None:
        self.connections: set[Connection] = set()
        self._socket = listening
        self._tls = tls
        self._handler = handler
        self._loop = asyncio.get_running_loop()
        self._accepting = False
        listening.setblocking(False)
        self._tick()

    def stop_accepting(self) -> None:
        """Close the port, and each connection after its current response."""
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        for connection in self.connections:
            connection.closing = True
            connection.client.wake()

    async def drain(self, seconds: float) -> None:
        """Wait for the connections to end, for some seconds at most."""
        if self.connections:
            await asyncio.wait([connection.task for connection in self.connections], timeout=seconds)

    async def close(self, seconds: float) -> None:
        """Stop accepting, let responses in progress end for some seconds, and break off the rest."""
        self.stop_accepting()
        await self.drain(seconds)
        self._timer.cancel()
        if tasks := [connection.task for connection in self.connections]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _accept(self) -> None:
        for _ in range(_ACCEPTED_AT_ONCE):
            try:
                accepted, address = self._socket.accept()
                self._add(Connection(accepted, address[0], self._tls, self._handler))
            except BlockingIOError:
                return
            except OSError as fault:
                if fault.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS):
                    log.warning("accepting no connections for a second: %s", fault.strerror)
                    self._loop.remove_reader(self._socket.fileno())
                    self._accepting = False
                    return

    def _add(self, connection: Connection) -> None:
        self.connections.add(connection)
        connection.task.add_done_callback(lambda _: self.connections.discard(connection))

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_TICK_SECONDS, self._tick)
        if not self._accepting and self._socket.fileno() >= 0:
            self._accepting = True
            self._loop.add_reader(self._socket.fileno(), self._accept)
        now = self._loop.time()
        for connection in self.connections:
            if connection.client.deadline < now:
                connection.client.expire()
