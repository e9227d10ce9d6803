"""The record of viewers' requests: batches for the controller, and the access log."""

import asyncio
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import msgspec

from cellcache.errors import CellcacheError
from cellcache.http.keys import Asked
from cellcache.messages import MAX_TARGET, ReportRows, RequestRow
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.server.request import Request

log = logging.getLogger(__name__)

MAX_BUFFERED = 100_000
"""Requests kept while the controller is away; then the oldest go."""
_BUFFERED_CHARACTERS = 32 << 20
_BATCH = 1000  # even of the longest keys, within the controller's limit on a body
_ACCESS_LOG_FORMAT = 1

_encode = msgspec.json.Encoder().encode


class AccessLog:
    """A batch keeps its id until the controller has taken it, so one that is sent twice counts once."""

    def __init__(self, cell: str, reporting: bool, path: Path | None, metrics: Metrics) -> None:
        self.now: Callable[[], float] = time.time
        """The service puts the cell's clock here."""
        self._cell = cell
        self._reporting = reporting
        self._path = path
        self.metrics = metrics
        self._rows: deque[RequestRow] = deque()
        self._characters = 0
        self._batch: bytes | None = None
        self._lines: list[bytes] = []
        self._log_fails = False
        if path:
            try:
                self._append(b"")
            except OSError as fault:
                raise CellcacheError(f"cannot write the access log {path}: {fault.strerror}") from None

    def record(
        self, request: Request, asked: Asked, route: str, size: int | None, start: int | None, fetched: bool
    ) -> None:
        """`size` is the whole object's, and `start` is where in it the content sent began."""
        if (
            request.method == "GET"
            and request.status in (200, 206)
            and request.headers.get("cellcache-report") != "no"
        ):
            self.report(asked, size)
        if self._path:
            self._log(request, asked, route, size, start, fetched)

    def report(self, asked: Asked, size: int | None) -> None:
        if not self._reporting or len(asked.key) > MAX_TARGET:
            return
        self._rows.append(RequestRow(self.now(), asked.key, asked.user, size, self._cell))
        self._characters += len(asked.key)
        while len(self._rows) > MAX_BUFFERED or self._characters > _BUFFERED_CHARACTERS:
            self._take_row()
            self.metrics.reports_dropped += 1

    def _log(
        self, request: Request, asked: Asked, route: str, size: int | None, start: int | None, fetched: bool
    ) -> None:
        entry = {
            "v": _ACCESS_LOG_FORMAT,
            "time": round(self.now(), 3),
            "user": asked.user,
            "method": request.method,
            "object": asked.key,
            "route": route,
            "size": size,
            "status": request.status,
            "bytes": request.sent,
            "cell": self._cell,
            "cache": "miss" if fetched else "hit",
        }
        if start is not None and request.sent:
            entry |= {"range_start": start, "range_end": start + request.sent - 1}
        self._lines.append(_encode(entry) + b"\n")

    def backlog(self) -> int:
        """The batches that wait now."""
        return (self._batch is not None) + -(-len(self._rows) // _BATCH)

    def batch(self) -> bytes:
        """The next `Report`, as JSON. It is the same until `delivered` is called."""
        if self._batch is None:
            rows = [self._take_row() for _ in range(min(_BATCH, len(self._rows)))]
            self._batch = _encode(ReportRows(rows, f"{self._cell}-{secrets.token_hex(12)}"))
        return self._batch

    def delivered(self) -> None:
        self._batch = None

    async def write_log(self) -> None:
        lines, self._lines = self._lines, []
        if not lines:
            return
        try:
            await asyncio.to_thread(self._append, b"".join(lines))
            self._log_fails = False
        except OSError as fault:
            if not self._log_fails:
                log.warning("cannot write the access log: %s", fault.strerror)
            self._log_fails = True

    def _take_row(self) -> RequestRow:
        row = self._rows.popleft()
        self._characters -= len(row.object)
        return row

    def _append(self, lines: bytes) -> None:
        """Opens the file each time, so that rotating it needs no signal."""
        assert self._path is not None
        with self._path.open("ab") as file:
            file.write(lines)
