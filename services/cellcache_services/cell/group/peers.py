"""Calls to other cells: batched, watched for silence, and never made to one that hangs."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.transport import Transport, Unreachable
from cellcache_services.cell.protocol import Answer, Call, Envelope, Get, Ping, Reply, Touch, content_size
from cellcache_services.cell.purges import PurgeLog, PurgeRule
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Background, Flights, acknowledge

MAX_BATCH = 16
_PATIENCE = 0.25
"""The share of the peer timeout after which a slow call makes us ask whether the peer lives."""
_LONGEST_CALL = 300.0
_ROUTINE_PINGS = 2

_Batch = list[tuple[Call, asyncio.Future[Reply]]]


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
        self._pings: Flights[bool] = Flights()
        self._turn = itertools.count()

    async def call(self, cell: str, call: Call) -> Reply:
        """A cell's reply, or `Unreachable`. One that refused is tried again, since that costs little."""
        if cell == self.cell:
            return await self.handle(call)
        if cell not in self._membership.urls or (cell in self._hung and not self._membership.answers(cell)):
            raise Unreachable(f"{cell} is silent")
        if isinstance(call, Get | Touch):
            return await self._batched(cell, call)
        return (await self._watched(cell, [call]))[0]

    async def try_call(self, cell: str, call: Call) -> Reply | None:
        try:
            return await self.call(cell, call)
        except Unreachable:
            return None

    async def call_all(self, cells: Iterable[str], call: Call) -> list[Reply | None]:
        return await asyncio.gather(*(self.try_call(cell, call) for cell in cells))

    def tell(self, cell: str, call: Call) -> None:
        """Send a call whose reply does not matter."""
        self._background.start(self.try_call(cell, call))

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

    def _batched(self, cell: str, call: Call) -> asyncio.Future[Reply]:
        """Reads for one cell that arise in the same turn of the event loop share an exchange."""
        batch = self._batches.get(cell)
        if batch is None or len(batch) >= MAX_BATCH:
            batch = self._batches[cell] = []
            self._background.start(self._send_batch(cell, batch))
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        batch.append((call, reply))
        return reply

    async def _send_batch(self, cell: str, batch: _Batch) -> None:
        if self._batches.get(cell) is batch:
            del self._batches[cell]
        try:
            replies = await self._watched(cell, [call for call, _ in batch])
            for (_, waiter), reply in zip(batch, replies, strict=True):
                if not waiter.done():
                    waiter.set_result(reply)
        except Unreachable:
            pass
        finally:
            for _, waiter in batch:
                if not waiter.done():
                    waiter.set_exception(Unreachable(f"{cell} is silent"))

    async def _watched(self, cell: str, calls: list[Call]) -> list[Reply]:
        exchange = asyncio.ensure_future(self._exchange(cell, calls))
        exchange.add_done_callback(acknowledge)
        patience = self.timeout * _PATIENCE
        try:
            for _ in range(int(_LONGEST_CALL / patience)):
                await asyncio.wait([exchange], timeout=patience)
                if exchange.done() or not await self._lives(cell):
                    break
            if exchange.done():
                return exchange.result()
            raise Unreachable(f"{cell} is silent")
        except Unreachable:
            self._tally.peer_failures += 1
            raise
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
