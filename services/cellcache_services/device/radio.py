"""The UDP socket to neighbours. Symbols leave at the link's rate; anything else goes at once."""

import asyncio
import random
import socket
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress

from cellcache.errors import CellcacheError
from cellcache_services.device.settings import DeviceSettings
from cellcache_services.device.tally import Tally
from cellcache_services.runtime.rate import RateLimiter

Address = tuple[str, int]

_QUEUED = 32_768
_BURST = 16
"""Datagrams sent between looks at the clock."""
_RECEIVE_BUFFER = 4 << 20


class Radio(asyncio.DatagramProtocol):
    def __init__(self, settings: DeviceSettings, tally: Tally) -> None:
        self.on_datagram: Callable[[bytes, Address], None] = lambda packed, address: None
        self._socket = _bind(settings.udp_host, settings.udp_port)
        self.port: int = self._socket.getsockname()[1]
        self._drop = settings.drop
        self._rate = RateLimiter(settings.link_rate)
        self._tally = tally
        self._queue: asyncio.Queue[tuple[bytes, Address, Hashable]] = asyncio.Queue(_QUEUED)
        self._queued: Counter[tuple[Address, Hashable]] = Counter()

    async def run(self) -> None:
        """Receive, and send what is queued, until cancelled."""
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: self, sock=self._socket
        )
        try:
            while True:
                burst = [await self._queue.get()]
                burst += [self._queue.get_nowait() for _ in range(min(_BURST, self._queue.qsize()))]
                for packed, address, subject in burst:
                    self.send(packed, address)
                    self._queued[address, subject] -= 1
                    if not self._queued[address, subject]:
                        del self._queued[address, subject]
                await self._rate.take(sum(len(packed) for packed, *_ in burst))
                await asyncio.sleep(0)  # The limiter does not yield while it is behind.
        finally:
            transport.close()

    def send(self, packed: bytes, address: Address) -> None:
        self._tally.datagrams_sent += 1
        if random.random() < self._drop:
            self._tally.datagrams_dropped += 1
            return
        with suppress(OSError):  # To the protocol, a full buffer or a lost route is one more lost datagram.
            self._socket.sendto(packed, address)

    def is_queued(self, address: Address, subject: Hashable) -> bool:
        return (address, subject) in self._queued

    def queue(self, packed: bytes, address: Address, subject: Hashable) -> None:
        try:
            self._queue.put_nowait((packed, address, subject))
            self._queued[address, subject] += 1
        except asyncio.QueueFull:
            self._tally.datagrams_dropped += 1

    def datagram_received(self, data: bytes, addr: Address) -> None:
        self.on_datagram(data, addr)


def _bind(host: str, port: int) -> socket.socket:
    udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    udp.setblocking(False)
    with suppress(OSError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
    try:
        udp.bind((host, port))
    except OSError as error:
        udp.close()
        raise CellcacheError(
            f"cannot listen on {host} UDP port {port}: {error.strerror}; check --udp-host and --udp-port"
        ) from error
    return udp
