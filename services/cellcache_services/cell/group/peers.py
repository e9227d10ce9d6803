"""Calls to other cells: batched, watched for silence, and never made to one that hangs."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.transport import Transport, Unreachable
from cellcache_services.cell.protocol import (
    Answer,
    Call,
    Envelope,
    Get,
    GetSource,
    Ping,
    Reply,
    Touch,
    content_size,
)
from cellcache_services.cell.purges import PurgeLog, PurgeRule
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Background, Flights, acknowledge

MAX_BATCH = 32
_PATIENCE = 0.25
"""The share of the peer timeout after which a slow call makes us ask whether the peer lives."""
_LONGEST_CALL = 300.0
_ROUTINE_PINGS = 2
_BATCH_SECONDS = 0.05
"""The longest that a batch waits for the one before it."""

_Batch = list[tuple[Call, asyncio.Future[Reply | None]]]


class Peers:
    """A call may take as long as the origin does, so its deadline is that the peer keeps answering pings."""

    handle: Callable[[Call], Awaitable[Reply]]
    """Answers a call, from a peer or from this cell itself."""

    def __init__(
        self,
        membership: Membership,
        transport: Transport,
        purges: PurgeLog,
        background: Background,
        tally: Tally,
        timeout: float,
    ) -> None:
        self.cell = membership.cell
        self.timeout = timeout
        self._membership = membership
        self._transport = transport
        self._purges = purges
        self._background = background
        self._tally = tally
        self._hung: set[str] = set()
        self._batches: dict[str, _Batch] = {}
        self._sending: dict[str, asyncio.Task[None]] = {}
        self._pings: Flights[bool] = Flights()
        self._turn = itertools.count()

    async def call(self, cell: str, call: Call) -> Reply | None:
        """A cell's reply, or None if it gave none."""
        if cell == self.cell:
            return await self.handle(call)
        replies = await self._watched(cell, [call]) if self._is_worth_calling(cell) else None
        return replies[0] if replies else None

    def ask(self, cell: str, call: Get | GetSource | Touch) -> asyncio.Future[Reply | None]:
        """Start a quick call. Those that arise while a cell is answering others share the next exchange."""
        if cell == self.cell or not self._is_worth_calling(cell):
            return self._background.start(self.call(cell, call))
        batch = self._batches.get(cell)
        if batch is None or len(batch) >= MAX_BATCH:
            batch = self._batches[cell] = []
            self._sending[cell] = self._background.start(
                self._send_batch(cell, batch, self._sending.get(cell))
            )
        reply: asyncio.Future[Reply | None] = asyncio.get_running_loop().create_future()
        batch.append((call, reply))
        return reply

    async def call_all(self, cells: Iterable[str], call: Call) -> list[Reply | None]:
        return await asyncio.gather(*(self.call(cell, call) for cell in cells))

    def tell(self, cell: str, call: Call) -> None:
        """Send a call whose reply does not matter."""
        self._background.start(self.call(cell, call))

    async def answer(self, envelope: Envelope) -> Answer:
        """The receiving end of an exchange."""
        self._membership.heard(envelope.sender)
        self._purges.add(envelope.purges)
        if envelope.purge_number > self._purges.number:
            return Answer(self._purges.number, [], None)
        replies = [await self.handle(call) for call in envelope.calls]
        self._tally.peer_bytes += sum(map(content_size, replies))
        return Answer(self._purges.number, self._purges.after(envelope.purge_number), replies)

    async def greet(self, count: int) -> None:
        """Ping the next few members in turn, and wait for their answers."""
        await asyncio.gather(*map(self._lives, self._next_members(count)))

    async def patrol(self) -> None:
        """Ping the silent, and a few others in turn, so that a death is noticed with no traffic."""
        silent = list(self._membership.silent_since)
        for cell in {*self._next_members(_ROUTINE_PINGS), *silent}:
            if cell not in self._pings:
                self._background.start(self._lives(cell))
        self._membership.review()

    def _next_members(self, count: int) -> list[str]:
        cells = list(self._membership.members)
        start = cells.index(self.cell) + 1 if self.cell in cells else 0
        others = cells[start:] + cells[: max(0, start - 1)]
        return [others[next(self._turn) % len(others)] for _ in range(min(count, len(others)))]

    def _is_worth_calling(self, cell: str) -> bool:
        """One that refused a connection is tried again, since that costs little; one that hung is not."""
        return cell in self._membership.urls and (cell not in self._hung or self._membership.answers(cell))

    async def _send_batch(self, cell: str, batch: _Batch, earlier: asyncio.Task[None] | None) -> None:
        if earlier and not earlier.done():
            await asyncio.wait([earlier], timeout=_BATCH_SECONDS)
        if self._batches.get(cell) is batch:
            del self._batches[cell]
        replies = None
        try:
            replies = await self._watched(cell, [call for call, _ in batch])
        finally:
            for (_, waiter), reply in itertools.zip_longest(batch, replies or ()):
                if not waiter.done():
                    waiter.set_result(reply)

    async def _watched(self, cell: str, calls: list[Call]) -> list[Reply] | None:
        exchange = asyncio.ensure_future(self._exchange(cell, calls))
        exchange.add_done_callback(acknowledge)
        patience = self.timeout * _PATIENCE
        try:
            for _ in range(int(_LONGEST_CALL / patience)):
                await asyncio.wait([exchange], timeout=patience)
                if exchange.done() or not await self._lives(cell):
                    break
            if exchange.done():
                with suppress(Unreachable):
                    return exchange.result()
            self._tally.peer_failures += 1
            return None
        finally:
            exchange.cancel()

    async def _lives(self, cell: str) -> bool:
        return (await self._pings.once(cell, lambda: self._ping(cell)))[0]

    async def _ping(self, cell: str) -> bool:
        try:
            async with asyncio.timeout(self.timeout):
                with suppress(Unreachable):
                    await self._exchange(cell, [Ping()])
        except TimeoutError:
            self._hung.add(cell)
            self._membership.missed(cell, f"no answer in {self.timeout:g} s")
        return self._membership.answers(cell)

    async def _exchange(self, cell: str, calls: list[Call]) -> list[Reply]:
        purges: list[PurgeRule] = []
        for _ in range(3):
            if (url := self._membership.urls.get(cell)) is None:
                break
            try:
                answer = await self._transport.exchange(
                    url, Envelope(self.cell, self._purges.number, purges, calls)
                )
            except Unreachable as fault:
                self._membership.missed(cell, str(fault))
                raise
            self._hung.discard(cell)
            self._membership.heard(cell)
            self._purges.add(answer.purges)
            if answer.replies is not None:
                self._tally.peer_bytes += sum(map(content_size, calls))
                return answer.replies
            purges = self._purges.after(answer.purge_number)
        raise Unreachable(f"{cell} is out of step")
