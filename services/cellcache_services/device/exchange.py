"""Gets one block: each device downloads a share, sends its symbols round, and asks again for lost ones."""

import asyncio
import hashlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count
from typing import TypeVar

import httpx

from cellcache.coding import Code, Collaborator, Fragment
from cellcache.sizes import block_length
from cellcache_client import DownloadError
from cellcache_client.remote import Remote
from cellcache_services.device.datagrams import SYMBOL_SIZE, Ask
from cellcache_services.device.party import Member, Party
from cellcache_services.device.tally import Tally

log = logging.getLogger(__name__)
T = TypeVar("T")

_FRUITLESS_ASKS = 4
"""In a row, after which a device downloads the rest itself."""
_FRUITLESS_ASKS_WHILE_BUSY = 15
_FOLLOW_UP = 0.2
"""Of the usual silence: a neighbour that has just answered is there, and need not be waited for as long."""
_LONGEST_WAIT = 3
"""Silences. Other blocks' symbols must not put off asking for this one for ever."""


def code_for(size: int, block: int) -> Code:
    """Symbols that fit a datagram. It is systematic, so that each can be sent on as soon as it is here."""
    length = block_length(size, block)
    return Code(length, max(1, -(-length // SYMBOL_SIZE)), systematic=True)


class Exchange:
    def __init__(self, index: int, remote: Remote, party: Party, silence: float, tally: Tally) -> None:
        self.needed = False
        """Whether this device's own player waits for the block. If not, it is only kept."""
        self.node = Collaborator(code_for(remote.description.size, index))
        self.fetching: set[int] = set()
        self._index = index
        self._remote = remote
        self._party = party
        self._silence = silence
        self._tally = tally
        self._progress = time.monotonic()
        self._done = asyncio.Event()
        self._downloads: set[asyncio.Task[None]] = set()

    async def run(self) -> bytes | None:
        """The block, checked against the cell's checksum; None if it was not needed and did not come."""
        try:
            if self.needed and not self._party.members:
                return await self._alone()
            if self.needed and (holders := self._holders()):
                self._ask([holders[self._index % len(holders)]])
            elif self.needed:
                self._hand_out_shares()
            await self._listen()
            if not self.node.done:
                if not self.needed:
                    return None
                await self._download(self.node.missing)
            block = self.node.block()
            expected = await self._from_any_cell(lambda cell: self._remote.sha256(cell, self._index))
            if hashlib.sha256(block).hexdigest() == expected:
                return block
            log.warning("block %d from the neighbours fails its checksum", self._index)
            self._tally.blocks_refused += 1
            return await self._alone() if self.needed else None
        finally:
            for download in self._downloads:
                download.cancel()

    def take(self, message: bytes) -> None:
        """Take in a neighbour's symbols."""
        received = self.node.received
        self.node.receive(message)
        self._tally.symbols_received += self.node.received - received
        self._note_progress()
        self._party.last_symbol = self._progress

    def download_share(self, share: Iterable[int]) -> None:
        """Start on those symbols of a share that are neither here nor on their way."""
        if symbols := sorted(set(self.node.missing).intersection(share) - self.fetching):
            self.fetching.update(symbols)
            download = asyncio.create_task(self._download_quietly(symbols))
            self._downloads.add(download)
            download.add_done_callback(self._downloads.discard)

    async def _listen(self) -> None:
        """Wait for symbols and ask for repeats, until the block is whole or the neighbours are no help."""
        wait, fruitless, missing = self._silence, 0, None
        for turn in count(self._index):
            if not await self._silent_for(wait):
                break
            before, missing = missing, len(self.node.missing)
            fruitless = fruitless + 1 if missing == before else 0
            members = self._party.members
            if not members or fruitless >= (_FRUITLESS_ASKS_WHILE_BUSY if self._busy() else _FRUITLESS_ASKS):
                break
            # One neighbour usually has nearly all that is missing, and several would each send it.
            sources = self._holders() or members
            self._hand_out_shares()
            self._ask(members if fruitless else [sources[turn % len(sources)]])
            self._tally.repeats_asked += 1
            wait = self._silence * (1 if fruitless else _FOLLOW_UP)
        await asyncio.gather(*self._downloads)

    async def _silent_for(self, seconds: float) -> bool:
        """Wait until no symbol has come for so long. False if the block became whole first."""
        start = time.monotonic()
        while not self._done.is_set():
            own = max(start, self._progress)
            due = min(max(own, self._party.last_symbol) + seconds, own + _LONGEST_WAIT * self._silence)
            if (left := due - time.monotonic()) <= 0:
                return True
            with suppress(TimeoutError):
                await asyncio.wait_for(self._done.wait(), left)
        return False

    def _ask(self, members: Iterable[Member]) -> None:
        ask = Ask(self._party.device, self._index, (0, 0), self.node.wanted())
        for member in members:
            self._party.tell(ask, member.address)

    def _hand_out_shares(self) -> None:
        """Have each device download its share, unless some of that is known to be downloaded already."""
        if self._holders() or self._fetched_by_others():
            return
        party, missing = self._party, set(self.node.missing)
        shares = party.shares(self.node.code.symbols)
        untouched = {device: share for device, share in shares.items() if share and missing.issuperset(share)}
        for member in party.members:
            if share := untouched.get(member.hello.sender):
                for _ in range(2):  # A repeat costs nothing, and a loss would cost a silence.
                    party.tell(Ask(party.device, self._index, (share.start, share.stop), b""), member.address)
        self.download_share(untouched.get(party.device, ()))

    def _holders(self) -> list[Member]:
        return [member for member in self._party.members if member.holds(self._index)]

    def _fetched_by_others(self) -> bool:
        return any(self._index in member.hello.fetching for member in self._party.members)

    def _busy(self) -> bool:
        """Whether there is a reason for the wait: a download, or a link full of other blocks' symbols."""
        flowing = time.monotonic() - self._party.last_symbol < _LONGEST_WAIT * self._silence
        return bool(self.fetching) or self._fetched_by_others() or flowing

    async def _alone(self) -> bytes:
        code = self.node.code
        fragment = await self._mint(range(code.symbols))
        self._tally.symbols_local += code.symbols
        return code.decode([(fragment.ids, fragment.payloads)], fragment.digest)

    async def _download_quietly(self, symbols: Sequence[int]) -> None:
        try:
            await self._download(symbols)
        except DownloadError as error:
            log.warning("cannot download a share of block %d: %s", self._index, error)

    async def _download(self, symbols: Sequence[int]) -> None:
        fragment, local = await self._mint(symbols), self.node.local
        self.node.add(fragment.ids, fragment.payloads)
        message, peeled = self.node.peel(), self.node.local - local
        self._tally.symbols_local += peeled
        members = (member for member in self._party.members if member.hello.playing)
        addresses = [member.address for member in members if not member.holds(self._index)]
        self._party.send_symbols(self._index, message, peeled, addresses)
        self._note_progress()

    async def _mint(self, symbols: Sequence[int]) -> Fragment:
        self.fetching.update(symbols)
        try:
            code = self.node.code
            fragment = await self._from_any_cell(
                lambda cell: self._remote.minted(cell, self._index, code, symbols)
            )
        finally:
            self.fetching.difference_update(symbols)
        self._tally.downloaded_bytes += len(fragment.ids) * code.symbol_size
        return fragment

    async def _from_any_cell(self, ask: Callable[[httpx.URL], Awaitable[T]]) -> T:
        *others, last = self._remote.cells.values()
        for cell in others:
            with suppress(DownloadError):
                return await ask(cell)
        return await ask(last)

    def _note_progress(self) -> None:
        self._progress = time.monotonic()
        if self.node.done:
            self._done.set()
