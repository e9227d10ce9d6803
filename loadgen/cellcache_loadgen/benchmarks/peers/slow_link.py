"""A slow link on loopback: a TCP relay before one server, with a rate and a delay that all connections share.

It models a link with fair queueing and no loss. Opening a connection costs one round trip, a close takes half
of one to be noticed, and a receiver that stops reading stops its sender. TCP's slow start is not modelled.
"""

import select
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.peers.process import HOST

_TICK_SECONDS = 0.01
_IDLE_SECONDS = 0.1
_CATCH_UP_SECONDS = 0.25
"""A relay that a busy machine held up may make good this much of the link's time."""
_LEAST_TURN = 2 * 1448
"""Bytes that a connection sends in its turn, at least: two TCP segments."""


class _Direction:
    """The bytes on their way from one socket to another."""

    def __init__(self, source: socket.socket, sink: socket.socket, not_before: float) -> None:
        self.source, self.sink = source, sink
        self.in_flight: deque[tuple[float, bytes]] = deque()
        """Each part with the time at which it arrives. An empty one is the end of the stream."""
        self.reading = True
        self.blocked = False
        self.finished = False
        self._not_before = not_before

    def take(self, limit: int, now: float, delay: float) -> int:
        """Put up to `limit` of the source's bytes on the link, and return their number."""
        try:
            data = self.source.recv(limit)
        except BlockingIOError:
            return 0
        except OSError:
            data = b""
        self.reading = bool(data)
        self.in_flight.append((max(now, self._not_before) + delay, data))
        return len(data)

    def deliver(self, now: float) -> None:
        """Hand the sink what has arrived, as far as it takes it."""
        self.blocked = False
        while self.in_flight and self.in_flight[0][0] <= now and not self.blocked:
            due, data = self.in_flight.popleft()
            try:
                sent = self.sink.send(data) if data else 0
            except BlockingIOError:
                sent = 0
            except OSError:
                data = b""
            if not data:
                self.reading, self.finished = False, True
                self.in_flight.clear()
            elif sent < len(data):
                self.in_flight.appendleft((due, data[sent:]))
                self.blocked = True


class _Connection:
    """One relayed connection."""

    def __init__(self, client: socket.socket, server: socket.socket, established: float) -> None:
        for end in (client, server):
            end.setblocking(False)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A large buffer here would let bytes cross that the client has no room for.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * KIB)
        self.up = _Direction(client, server, established)
        self.down = _Direction(server, client, established)

    def close(self) -> None:
        self.up.source.close()
        self.down.source.close()


class SlowLink:
    """A running link. Its attributes may be read and set from any thread."""

    def __init__(self, listener: socket.socket, server: str, rate: float | None, round_trip: float) -> None:
        parts = urlsplit(server)
        self.url = f"{parts.scheme}://{HOST}:{listener.getsockname()[1]}"
        """Stands for the server, at the near end."""
        self.rate = rate
        """Bytes a second from the server, or None for no limit. Requests are delayed, but not limited."""
        self.round_trip = round_trip
        """In seconds."""
        self.cut = False
        """While true, nothing crosses and nothing is refused, as when a cable is pulled."""
        self.bytes_crossed = 0
        """From the server, headers included, whether or not the client was still there to take them."""
        self.connections_opened = 0
        self._listener = listener
        self._server = (parts.hostname, parts.port)
        self._connections: deque[_Connection] = deque()
        self._credit = 0.0
        self._busy_since: float | None = None
        self._hung_up = threading.Event()
        self._hung_up.set()

    def hang_up(self) -> None:
        """Close every connection, and return once that is done."""
        self._hung_up.clear()
        self._hung_up.wait()

    def relay(self, stop: threading.Event) -> None:
        """Carry bytes until told to stop."""
        try:
            while not stop.is_set():
                if not self._hung_up.is_set():
                    self._close_all()
                if self.cut:
                    self._busy_since = None
                    time.sleep(_TICK_SECONDS)
                else:
                    self._step()
        finally:
            self._close_all()

    def _close_all(self) -> None:
        while self._connections:
            self._connections.pop().close()
        self._hung_up.set()

    def _step(self) -> None:
        readable = self._wait()
        if self.cut:
            return
        now = time.monotonic()
        if self._listener.fileno() in readable:
            self._accept(now)
        for connection in self._connections:
            if connection.up.source.fileno() in readable:
                connection.up.take(MIB, now, self.round_trip / 2)
        self._share(deque(each for each in self._connections if each.down.source.fileno() in readable), now)
        for connection in list(self._connections):
            connection.up.deliver(now)
            connection.down.deliver(now)
            if connection.up.finished or connection.down.finished:
                connection.close()
                self._connections.remove(connection)

    def _wait(self) -> set[int]:
        """Sleep until there is work, and return the descriptors that have something to read."""
        poll, timeout, now = select.poll(), _IDLE_SECONDS, time.monotonic()
        poll.register(self._listener, select.POLLIN)
        for connection in self._connections:
            for direction in (connection.up, connection.down):
                if direction.reading and not direction.blocked:
                    poll.register(direction.source, select.POLLIN)
                if direction.in_flight:
                    timeout = min(timeout, max(direction.in_flight[0][0] - now, _TICK_SECONDS))
        if self._busy_since is not None:
            time.sleep(_TICK_SECONDS)
            timeout = 0
        return {descriptor for descriptor, _ in poll.poll(timeout * 1000)}

    def _accept(self, now: float) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(self._server, timeout=5)
                except OSError:
                    client.close()
                    continue
                self.connections_opened += 1
                self._connections.appendleft(_Connection(client, server, now + self.round_trip))

    def _share(self, waiting: deque[_Connection], now: float) -> None:
        """Divide the time since the last step among the connections that have bytes to send, in turns."""
        rate, delay = self.rate, self.round_trip / 2
        if rate is None or not waiting:
            self.bytes_crossed += sum(connection.down.take(MIB, now, delay) for connection in waiting)
            self._credit, self._busy_since = 0.0, None
            return
        elapsed = _TICK_SECONDS if self._busy_since is None else now - self._busy_since
        self._credit += rate * min(elapsed, _CATCH_UP_SECONDS)
        self._busy_since = now
        turn = max(_LEAST_TURN, int(self._credit / len(waiting)))
        while waiting and self._credit > 0:
            connection = waiting.popleft()
            taken = connection.down.take(turn, now, delay)
            self.bytes_crossed += taken
            self._credit -= taken
            self._connections.remove(connection)
            self._connections.append(connection)
            if taken == turn:
                waiting.append(connection)
        self._credit = min(self._credit, 0.0)  # Time that nobody used is gone.


@contextmanager
def running(server: str, rate: float | None = None, round_trip: float = 0.0) -> Iterator[SlowLink]:
    """A link to the server at this URL, with `rate` in bytes a second and `round_trip` in seconds."""
    stop = threading.Event()
    with socket.create_server((HOST, 0), backlog=1024) as listener:
        listener.setblocking(False)
        link = SlowLink(listener, server, rate, round_trip)
        thread = threading.Thread(target=link.relay, args=(stop,), name="slow-link")
        thread.start()
        try:
            yield link
        finally:
            stop.set()
            thread.join()


def megabits(count: float) -> float:
    """That many Mbit/s as bytes a second."""
    return count * 1e6 / 8
