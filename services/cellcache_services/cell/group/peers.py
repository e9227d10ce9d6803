"""Calls to other cells: watched for silence, and never made to one that hangs."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from cellcache_services.cell.clock import Clock
from cellcache_services.cell.group import protocol_1
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peer_connection import NotUnderstood
from cellcache_services.cell.group.transport import Transport
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import (
    VERSION,
    Answer,
    Call,
    Envelope,
    GetBytes,
    Later,
    Nothing,
    Ping,
    Reply,
    content_size,
)
from cellcache_services.cell.purges import PurgeLog, PurgeRule
from cellcache_services.cell.tasks import Background, Flights

MAX_BATCH = 32
_MOST_READS = 8
_PATIENCE = 0.25
"""The share of the peer timeout after which a slow call makes us ask whether the peer lives."""
_LONGEST_CALL = 300.0
_ROUTINE_PINGS = 2
_ATTEMPTS = 3

Pending = asyncio.Future[Reply | None]
"""A reply to come; None if the cell gives none."""
_Batch = tuple[list[Call], list[Pending]]
"""Calls for one envelope, and where the replies of the first so many go."""


class Peers:
    """A call may take as long as the origin does, so its deadline is that the peer keeps answering pings."""

    handle: Callable[[Call], Awaitable[Reply]]
    """Answers a call, from a peer or from this cell itself."""
    read_now: Callable[[GetBytes], Reply]
    """Answers without waiting for the disk, or else with `Later`."""
    widen: Callable[[Call], Awaitable[Call]]
    """Completes the block ids in a call from a cell of protocol 1."""

    def __init__(
        self,
        membership: Membership,
        transport: Transport,
        purges: PurgeLog,
        background: Background,
        metrics: Metrics,
        timeout: float,
        clock: Clock,
    ) -> None:
        self.clock = clock
        self.cell = membership.cell
        self.timeout = timeout
        self.on_protocol_1: set[str] = set()
        self._membership = membership
        self._transport = transport
        self._purges = purges
        self._background = background
        self._metrics = metrics
        self._hung: set[str] = set()
        self._exchanges: dict[asyncio.Future[Answer], tuple[str, float]] = {}
        self._pings: Flights[None] = Flights()
        self._reads: dict[str, _Batch] = {}
        self._turn = itertools.count()

    def call(self, cell: str, call: Call) -> Awaitable[Reply | None]:
        """A cell's reply, or None if it gave none."""
        return self.handle(call) if cell == self.cell else self.ask(cell, call)

    def ask(self, cell: str, call: Call, *others: Call) -> Pending:
        """Start a call, which need not be awaited.

        Any `others` share its envelope, and their replies are dropped.
        """
        if cell == self.cell:
            return self._background.start(self._handle_all([call, *others]))
        reply: Pending = asyncio.get_running_loop().create_future()
        # One that refused a connection is tried again, since that costs little; one that hung is not.
        if cell in self._hung and not self._membership.answers(cell):
            reply.set_result(None)
        elif isinstance(call, GetBytes) and cell not in self.on_protocol_1:
            self._add_read(cell, call, reply)
        else:
            self._send(cell, ([call, *others], [reply]), [], _ATTEMPTS)
        return reply

    async def call_all(self, cells: Iterable[str], call: Call) -> list[Reply | None]:
        return await asyncio.gather(*(self.ask(cell, call) for cell in cells))

    async def call_home(self, block: int, call: Call) -> Reply:
        """Call a block's home, or the first cell after it that answers; in the end, this one."""
        for cell in self._membership.ranking(block):
            if (reply := await self.call(cell, call)) is not None:
                return reply
        return await self.handle(call)

    def tell_home(self, block: int, call: Call) -> None:
        self.ask(self._membership.home(block), call)

    async def answer(self, envelope: Envelope) -> Answer:
        """The receiving end of an exchange."""
        purges = self._purges
        self._heard(envelope.sender, envelope.protocol, envelope.purges)
        # A cell that calls us may still be one that we cannot call, so only an answer ends its silence.
        if envelope.sender in self._membership.silent_since and envelope.calls == [Ping()]:
            self._ping_all([envelope.sender])
        if envelope.purge_number > purges.number:
            return Answer(purges.number, [], VERSION)
        calls = envelope.calls
        if envelope.protocol < VERSION:
            calls = [await self.widen(call) for call in calls]
        if len(calls) > 1 and isinstance(calls[0], GetBytes):
            replies = [self.read_now(call) if isinstance(call, GetBytes) else Later() for call in calls]
        else:
            replies = [await self.handle(call) for call in calls]
        self._metrics.peer_bytes += sum(map(content_size, replies))
        news, clock = purges.after(envelope.purge_number), self.clock
        left_out = self._membership.leaves_out(envelope.sender)
        return Answer(purges.number, news, VERSION, clock.now(), clock.is_set, left_out, replies)

    async def greet(self, count: int) -> None:
        """Ping the next few members in turn, and wait for their answers."""
        await asyncio.gather(*map(self._ping_once, self._next_members(count)))

    async def patrol(self) -> None:
        """Ping the silent, and a few others in turn, so that a death is noticed with no traffic."""
        self._ping_all(
            [
                *self._next_members(_ROUTINE_PINGS),
                *self._membership.silent_since,
                *self._membership.left_out_by,
            ]
        )
        self._membership.review()

    async def watch_calls(self) -> None:
        """Ping the cells whose replies are slow to come."""
        patience = self.timeout * _PATIENCE
        await asyncio.sleep(patience / 2)
        now = time.monotonic()
        self._ping_all({cell for cell, began in self._exchanges.values() if now - began > patience / 2})
        for exchange in [each for each, (_, began) in self._exchanges.items() if now - began > _LONGEST_CALL]:
            exchange.cancel()

    async def _handle_all(self, calls: list[Call]) -> Reply | None:
        replies = [await self.handle(call) for call in calls]
        return replies[0]

    def _add_read(self, cell: str, call: GetBytes, reply: Pending) -> None:
        """Reads that arise in one turn of the loop share an envelope, so a busy cell pays less for each."""
        batch = self._reads.get(cell)
        if batch is None or len(batch[0]) >= _MOST_READS:
            batch = self._reads[cell] = [], []
            reply.get_loop().call_soon(self._send_reads, cell, batch)
        batch[0].append(call)
        batch[1].append(reply)

    def _send_reads(self, cell: str, batch: _Batch) -> None:
        if self._reads.get(cell) is batch:
            del self._reads[cell]
        self._send(cell, batch, [], _ATTEMPTS)

    def _send(self, cell: str, batch: _Batch, purges: list[PurgeRule], attempts: int) -> None:
        if (url := self._membership.urls.get(cell)) is None or not attempts:
            return _resolve(batch, None)
        sent = batch[0]
        if cell in self.on_protocol_1 and not (sent := protocol_1.older_calls(sent)):
            return _resolve(batch, Nothing())
        exchange = self._transport.send(url, Envelope(self.cell, self._purges.number, purges, sent, VERSION))
        self._exchanges[exchange] = cell, time.monotonic()
        exchange.add_done_callback(partial(self._on_answer, batch, cell in self.on_protocol_1, attempts))

    def _on_answer(self, batch: _Batch, older: bool, attempts: int, exchange: asyncio.Future[Answer]) -> None:
        cell, began = self._exchanges.pop(exchange)
        fault = None if exchange.cancelled() else exchange.exception()
        if isinstance(fault, NotUnderstood) and not older:
            self.on_protocol_1.add(cell)
            return self._send(cell, batch, [], attempts - 1)
        if fault or exchange.cancelled():
            self._metrics.peer_failures += not isinstance(batch[0][0], Ping)
            if fault:
                self._membership.missed(cell, str(fault))
            return _resolve(batch, None)
        answer = exchange.result()
        self._hung.discard(cell)
        self._membership.heard(cell, answer.left_out)
        if not self.clock.is_set and answer.clock is not None:
            self.clock.hear_peer(answer.clock, answer.clock_is_set, time.monotonic() - began)
        self._heard(cell, answer.protocol, answer.purges)
        if not answer.replies:
            return self._send(cell, batch, self._purges.after(answer.purge_number), attempts - 1)
        for call, waiter, reply in zip(*batch, answer.replies, strict=False):
            if type(reply) is Later:
                self._send(cell, ([call], [waiter]), [], attempts - 1)
            elif not waiter.done():
                self._metrics.peer_bytes += 0 if type(call) is GetBytes else content_size(call)
                waiter.set_result(protocol_1.newer_reply(call, reply) if older else reply)
        _resolve((batch[0], batch[1][len(answer.replies) :]), None)

    def _heard(self, cell: str, protocol: int, purges: list[PurgeRule]) -> None:
        if protocol < VERSION:
            self.on_protocol_1.add(cell)
        else:
            self.on_protocol_1.discard(cell)
        if purges:
            self._purges.add(purges)

    def _next_members(self, count: int) -> list[str]:
        cells = list(self._membership.members)
        start = cells.index(self.cell) + 1 if self.cell in cells else 0
        others = cells[start:] + cells[: max(0, start - 1)]
        return [others[next(self._turn) % len(others)] for _ in range(min(count, len(others)))]

    def _ping_all(self, cells: Iterable[str]) -> None:
        for cell in set(cells):
            if cell not in self._pings:
                self._background.start(self._ping_once(cell))

    async def _ping_once(self, cell: str) -> None:
        await self._pings.once(cell, lambda: self._ping(cell))

    async def _ping(self, cell: str) -> None:
        """A cell that does not answer in time loses all the calls that wait for it."""
        reply: Pending = asyncio.get_running_loop().create_future()
        self._send(cell, ([Ping()], [reply]), [], _ATTEMPTS)
        if (await asyncio.wait([reply], timeout=self.timeout))[1]:
            self._hung.add(cell)
            self._membership.missed(cell, f"silent for {self.timeout:g} s")
            for exchange in [each for each, (callee, _) in self._exchanges.items() if callee == cell]:
                exchange.cancel()


def _resolve(batch: _Batch, reply: Reply | None) -> None:
    for waiter in batch[1]:
        if not waiter.done():
            waiter.set_result(reply)
