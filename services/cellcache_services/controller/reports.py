"""Taking in reports: each is on disk before it is acknowledged, and many share one commit."""

import asyncio
from collections import Counter
from collections.abc import Callable
from hashlib import blake2b
from typing import Any

from cellcache.messages import Report, Request
from cellcache_services.controller.coalescing import Coalesced
from cellcache_services.controller.errors import Unavailable
from cellcache_services.controller.store import history
from cellcache_services.controller.store.database import Database

MAX_WAITING_ROWS = 200_000

# Beyond these a value can only be a mistake, and one such row would upset every plan until it expired.
_LARGEST_SIZE = 1 << 44
_FARTHEST_METRES = 1e9
_CLOCK_SKEW_SECONDS = 24 * 3600


class Reports:
    def __init__(self, database: Database, pseudonym: Callable[[str], str]) -> None:
        self.rows: Counter[str] = Counter(stored=0, repeated=0, refused=0)
        self._database = database
        self._pseudonym = pseudonym
        self._waiting: list[tuple[history.Batch, asyncio.Future[bool]]] = []
        self._waiting_rows = 0
        self._commit = Coalesced(self._store_waiting)

    async def add(self, report: Report, now: float) -> bool:
        """Store a report. False if it had been stored before."""
        count = len(report.requests)
        if self._waiting_rows + count > MAX_WAITING_ROWS:
            self.rows["refused"] += count
            raise Unavailable("reports are arriving faster than the database takes them")
        digest = blake2b(report.id.encode(), digest_size=16).hexdigest() if report.id else None
        batch = history.Batch(digest, [self._row(request, now) for request in report.requests])
        stored: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append((batch, stored))
        self._waiting_rows += count
        self._commit.start()
        new = await asyncio.shield(stored)
        self.rows["stored" if new else "repeated"] += count
        return new

    async def _store_waiting(self) -> None:
        taken, self._waiting = self._waiting, []
        try:
            outcomes = await self._database.run(history.add, [batch for batch, _ in taken])
        except Exception as error:
            for _, stored in taken:
                stored.set_exception(error)
        else:
            for (_, stored), new in zip(taken, outcomes, strict=True):
                stored.set_result(new)
        finally:
            self._waiting_rows -= sum(len(batch.rows) for batch, _ in taken)

    def _row(self, request: Request, now: float) -> dict[str, Any]:
        position = request.position
        x, y = position if position and max(map(abs, position)) < _FARTHEST_METRES else (None, None)
        return {
            "received": now,
            "time": min(request.time, now + _CLOCK_SKEW_SECONDS),
            "pseudonym": self._pseudonym(request.user) if request.user else None,
            "object": request.object.replace("\0", "\ufffd"),  # PostgreSQL's text cannot hold a null
            "size": request.size and min(request.size, _LARGEST_SIZE),
            "cell": request.cell,
            "x": x,
            "y": y,
            "type": request.type and request.type.replace("\0", "\ufffd"),
        }
