"""One version of one object on a device: its blocks for the player, and answers for the neighbours."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from functools import partial
from itertools import islice

from cellcache.coding import Collaborator
from cellcache.downloads import runs_of
from cellcache.http.ranges import Span
from cellcache.sizes import BLOCK_SIZE, block_count
from cellcache_client import DownloadError
from cellcache_client.remote import Remote
from cellcache_services.device.datagrams import MAX_RUNS, Ask, Datagram, Hello, Symbols
from cellcache_services.device.exchange import Exchange, code_for
from cellcache_services.device.party import Party
from cellcache_services.device.radio import Address
from cellcache_services.device.shelf import Shelf
from cellcache_services.device.tally import Tally

log = logging.getLogger(__name__)

_READ_AHEAD = 8
_OPEN_FOR_OTHERS = 32
"""Blocks in progress beyond which a neighbour cannot open another."""
_PAUSE_SECONDS = 10
"""Players close the connection between ranges, so a device counts as playing this long after."""


class Stream:
    def __init__(self, remote: Remote, party: Party, shelf: Shelf, silence: float, tally: Tally) -> None:
        self.remote = remote
        self.party = party
        self.last_played = time.monotonic()
        self._shelf = shelf
        self._silence = silence
        self._tally = tally
        self._players = 0
        self._open: dict[int, tuple[Exchange, asyncio.Task[bytes | None]]] = {}

    @property
    def playing(self) -> bool:
        return self._players > 0 or time.monotonic() < self.last_played + _PAUSE_SECONDS

    async def play(self, span: Span) -> AsyncIterator[memoryview]:
        """The bytes of a span, a block at a time."""
        indices = range(span.start // BLOCK_SIZE, -(-span.stop // BLOCK_SIZE))
        upcoming = map(self._need, indices)
        self._players += 1
        try:
            ahead = deque(islice(upcoming, _READ_AHEAD))
            for index in indices:
                coming = ahead.popleft()
                block = coming if isinstance(coming, bytes) else await asyncio.shield(coming)
                assert block is not None
                ahead.extend(islice(upcoming, 1))
                offset = index * BLOCK_SIZE
                part = memoryview(block)[max(0, span.start - offset) : span.stop - offset]
                self._tally.played_bytes += len(part)
                yield part
        finally:
            self._players -= 1
            self.last_played = time.monotonic()

    def hello(self) -> Hello:
        held = [(run.start, run.stop) for run in runs_of(self._shelf.held(self.party.tag))]
        fetching = [
            index for index, (exchange, _) in self._open.items() if exchange.fetching or exchange.node.done
        ]
        return Hello(self.party.device, self.playing, held[-MAX_RUNS:], fetching[:MAX_RUNS])

    def hear(self, datagram: Datagram, address: Address) -> None:
        """Act on a neighbour's datagram."""
        if isinstance(datagram, Hello):
            new = self.party.welcome(datagram, address)
            if datagram.playing and (new or not self.playing):  # While playing, it greets by itself.
                self.party.tell(self.hello(), address)
        elif datagram.block < block_count(self.remote.description.size):
            if isinstance(datagram, Ask):
                self._answer(datagram, address)
            else:
                self._keep(datagram)

    def close(self) -> None:
        for _, task in self._open.values():
            task.cancel()

    def _answer(self, ask: Ask, address: Address) -> None:
        if (block := self._shelf.get(self.party.tag, ask.block)) is not None:
            node = Collaborator.knowing(code_for(self.remote.description.size, ask.block), block)
        elif exchange := self._join(ask.block):
            node = exchange.node
            if self.playing:
                exchange.download_share(range(node.code.symbols)[slice(*ask.share)])
        else:
            return
        if self.party.is_sending(ask.block, address):  # Answering again would only lengthen the queue.
            return
        sent = node.sent
        message = node.receive(ask.wanted)
        self.party.send_symbols(ask.block, message, node.sent - sent, [address])

    def _keep(self, symbols: Symbols) -> None:
        if self._shelf.get(self.party.tag, symbols.block) is None and (exchange := self._join(symbols.block)):
            exchange.take(symbols.message)

    def _need(self, index: int) -> bytes | asyncio.Task[bytes | None]:
        if (block := self._shelf.get(self.party.tag, index)) is not None:
            return block
        if index not in self._open or self._open[index][1].done():
            self._start(index)
        exchange, task = self._open[index]
        exchange.needed = True
        return task

    def _join(self, index: int) -> Exchange | None:
        """The exchange that a neighbour speaks of, if this device takes part."""
        if index not in self._open and self.playing and len(self._open) < _OPEN_FOR_OTHERS:
            self._start(index)
        return self._open[index][0] if index in self._open else None

    def _start(self, index: int) -> None:
        exchange = Exchange(index, self.remote, self.party, self._silence, self._tally)
        task = asyncio.create_task(self._run(index, exchange))
        task.add_done_callback(partial(self._finish, index))
        self._open[index] = exchange, task

    async def _run(self, index: int, exchange: Exchange) -> bytes | None:
        if (block := await exchange.run()) is not None:
            self._shelf.put(self.party.tag, index, block)
        return block

    def _finish(self, index: int, task: asyncio.Task[bytes | None]) -> None:
        if index in self._open and self._open[index][1] is task:
            del self._open[index]
        if not task.cancelled() and (error := task.exception()):
            log.warning(
                "cannot get block %d: %s",
                index,
                error,
                exc_info=None if isinstance(error, DownloadError) else error,
            )
