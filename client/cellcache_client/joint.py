"""Joint transmission (Chen et al.): packets from every cell of a group at once, until there are enough."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator

from cellcache.coding import BadPacket, Decoder, Fragment
from cellcache.sizes import block_count
from cellcache_client.errors import DownloadError, Refused
from cellcache_client.remote import Remote
from cellcache_client.schedule import Order, Schedule

_CONNECTIONS = 2
"""To each cell, so that its link is busy while it prepares the next answer."""
_STRIKES = 3
"""Failures in a row after which a cell is left alone."""
_TICK = 0.05
"""Seconds between looks for late requests."""
_VERSION_GONE = 412


class JointTransmission:
    """One download of one object."""

    def __init__(self, remote: Remote) -> None:
        self.received: Counter[str] = Counter()
        """Bytes of packets from each cell."""
        self._remote = remote
        self._urls = remote.cells
        self._schedule = Schedule(remote.description.size, self._urls, window=4 + 2 * len(self._urls))
        self._asking: dict[asyncio.Task[Fragment | None], Order] = {}
        self._complete: dict[int, Decoder] = {}
        self._strikes: Counter[str] = Counter()

    async def blocks(self) -> AsyncGenerator[bytes, None]:
        """The object's blocks in order, each checked against its digest."""
        try:
            for index in range(block_count(self._remote.description.size)):
                self._schedule.advance(index)
                self._keep_cells_busy()
                while index not in self._complete:
                    await self._collect()
                    self._keep_cells_busy()
                yield await asyncio.to_thread(self._complete.pop(index).block)
        except BadPacket as error:
            raise DownloadError(f"the cells disagree about the object: {error}") from error
        finally:
            for task in self._asking:
                task.cancel()
            await asyncio.gather(*self._asking, return_exceptions=True)

    def _keep_cells_busy(self) -> None:
        busy = Counter(order.cell for order in self._asking.values())
        for turn in range(_CONNECTIONS):
            for cell in self._urls:
                free = cell in self._schedule.cells and busy[cell] <= turn
                if free and (order := self._schedule.order(cell, time.monotonic())):
                    self._asking[asyncio.create_task(self._ask(order))] = order

    async def _ask(self, order: Order) -> Fragment | None:
        url = self._urls[order.cell]
        if order.ids:
            return await self._remote.minted(url, order.block, order.code, order.ids)
        return await self._remote.stored(url, order.block, order.skip, order.count)

    async def _collect(self) -> None:
        if not self._asking:
            raise DownloadError("no cell of the group gives packets")
        answered, _ = await asyncio.wait(self._asking, timeout=_TICK, return_when=asyncio.FIRST_COMPLETED)
        for task in answered:
            order = self._asking.pop(task)
            if task.cancelled():
                continue
            try:
                self._take(order, task.result())
            except DownloadError as error:
                self._strike(order, error)

    def _take(self, order: Order, fragment: Fragment | None) -> None:
        if fragment is not None:
            self.received[order.cell] += len(fragment.ids) * fragment.code.symbol_size
            del self._strikes[order.cell]
        if decoder := self._schedule.fill(order, fragment, time.monotonic()):
            self._complete[order.block] = decoder
            for task, other in self._asking.items():
                if other.block == order.block:
                    task.cancel()

    def _strike(self, order: Order, error: DownloadError) -> None:
        if isinstance(error, Refused) and error.status == _VERSION_GONE:
            raise DownloadError("the object changed during the download") from error
        self._schedule.fail(order)
        self._strikes[order.cell] += 1
        if self._strikes[order.cell] >= _STRIKES:
            self._schedule.drop(order.cell)
