"""The devices that want one object, as one of them sees it: who is there, and who downloads what."""

import time
from dataclasses import dataclass

from cellcache.coding.wire import split_message
from cellcache.downloads import MAX_NEIGHBOURS, Meeting
from cellcache_services.device.datagrams import MESSAGE_SIZE, Datagram, Hello, Symbols, pack
from cellcache_services.device.radio import Address, Radio
from cellcache_services.device.tally import Tally

_GONE_SECONDS = 5
_KEEPER_FROM = 3
"""Members. Of two, one that downloaded nothing would leave the other to do it all."""


@dataclass(frozen=True)
class Member:
    """A neighbour, and the last that it said of itself."""

    address: Address
    hello: Hello
    heard: float

    def holds(self, block: int) -> bool:
        return any(start <= block < stop for start, stop in self.hello.held)


class Party:
    """Members need not agree on who is there: a gap is asked for again, and an overlap only costs bytes."""

    def __init__(self, device: str, tag: bytes, meeting: Meeting | None, radio: Radio, tally: Tally) -> None:
        self.device = device
        self.tag = tag
        self.meeting = meeting
        """None while the controller has not answered, and the device plays alone."""
        self.last_symbol = 0.0
        """When a neighbour's symbol last arrived."""
        self._members: dict[str, Member] = {}
        self._radio = radio
        self._tally = tally

    @property
    def secret(self) -> bytes:
        return self.meeting.secret.encode() if self.meeting else b""

    @property
    def members(self) -> list[Member]:
        """The neighbours heard from lately."""
        since = time.monotonic() - _GONE_SECONDS
        return [member for member in self._members.values() if member.heard > since]

    def welcome(self, hello: Hello, address: Address) -> bool:
        """Note a neighbour's greeting. True if it is new here."""
        self._members = {member.hello.sender: member for member in self.members}
        new = hello.sender not in self._members
        if new and len(self._members) >= MAX_NEIGHBOURS:
            return False
        self._members[hello.sender] = Member(address, hello, time.monotonic())
        return new

    def shares(self, symbols: int) -> dict[str, range]:
        """The run of a block's symbols that each playing device downloads. The keeper has none."""
        devices = sorted(
            [self.device, *(member.hello.sender for member in self.members if member.hello.playing)]
        )
        if len(devices) >= _KEEPER_FROM:
            del devices[0]
        count = len(devices)
        return {
            device: range(i * symbols // count, (i + 1) * symbols // count)
            for i, device in enumerate(devices)
        }

    def greet(self, hello: Hello) -> None:
        """Greet the members, and the devices that the controller named."""
        named = self.meeting.neighbours if self.meeting else []
        addresses = {neighbour.device: (str(neighbour.address), neighbour.port) for neighbour in named}
        addresses |= {member.hello.sender: member.address for member in self.members}
        for address in addresses.values():
            self.tell(hello, address)

    def tell(self, datagram: Datagram, address: Address) -> None:
        self._radio.send(pack(datagram, self.tag, self.secret), address)

    def is_sending(self, block: int, address: Address) -> bool:
        """Whether symbols of a block still wait to go to a neighbour."""
        return self._radio.is_queued(address, (self.tag, block))

    def send_symbols(self, block: int, message: bytes, count: int, addresses: list[Address]) -> None:
        """Send a message of `count` symbols."""
        self._tally.symbols_sent += count * len(addresses)
        for part in split_message(message, MESSAGE_SIZE) if addresses else ():
            packed = pack(Symbols(self.device, block, part), self.tag, self.secret)
            for address in addresses:
                self._radio.queue(packed, address, (self.tag, block))
