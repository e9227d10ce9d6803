"""Taking in reports: each is on disk before it is acknowledged, and many share one commit."""

import asyncio
from collections import Counter
from collections.abc import Callable
from hashlib import blake2b

from cellcache.messages import Report, ReportRows, Request, RequestRow
from cellcache_services.controller.coalescing import Coalesced
from cellcache_services.controller.errors import Unavailable
from cellcache_services.controller.store import history
from cellcache_services.controller.store.database import Database

MAX_WAITING_ROWS = 200_000
_GATHERING_SECONDS = 0.1
"""The rest after a commit that reports shared: under load, a few large commits cost less than many small."""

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

    def add(self, report: Report | ReportRows, now: float) -> asyncio.Future[bool]:
        """Queue a report. The result, once it is on disk, is False if it had been stored before."""
        count = len(report.requests)
        if self._waiting_rows + count > MAX_WAITING_ROWS:
            self.rows["refused"] += count
            raise Unavailable("reports are arriving faster than the database takes them")
        digest = blake2b(report.id.encode(), digest_size=16).hexdigest() if report.id else None
        batch = history.Batch(digest, now, [self._row(request, now) for request in report.requests])
        stored: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting.append((batch, stored))
        self._waiting_rows += count
        self._commit.start()
        return stored

    async def _store_waiting(self) -> None:
        taken, self._waiting = self._waiting, []
        try:
            outcomes = await self._database.run(history.add, [batch for batch, _ in taken])
        except Exception as error:
            for _, stored in taken:
                if not stored.cancelled():
                    stored.set_exception(error)
        else:
            for (batch, stored), new in zip(taken, outcomes, strict=True):
                self.rows["stored" if new else "repeated"] += len(batch.rows)
                if not stored.cancelled():
                    stored.set_result(new)
        finally:
            self._waiting_rows -= sum(len(batch.rows) for batch, _ in taken)
        if len(taken) > 1:
            await asyncio.sleep(_GATHERING_SECONDS)

    def _row(self, request: Request | RequestRow, now: float) -> history.StoredRow:
        position, size = request.position, request.size
        x, y = position if position and max(map(abs, position)) < _FARTHEST_METRES else (None, None)
        latest = now + _CLOCK_SKEW_SECONDS
        return (
            now,
            request.time if request.time < latest else latest,
            self._pseudonym(request.user) if request.user else None,
            request.object.replace("\0", "\ufffd"),  # PostgreSQL's text cannot hold a null
            _LARGEST_SIZE if size and size > _LARGEST_SIZE else size,
            request.cell,
            x,
            y,
            request.type and request.type.replace("\0", "\ufffd"),
        )
