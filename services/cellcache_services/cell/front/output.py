"""Sends content to viewers: counted, and within the cell's rate limit if it has one."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

from cellcache.sizes import KIB
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.storage.pieces import Part
from cellcache_services.runtime.rate import RateLimiter

_PACED_SLICE = 32 * KIB
_PACED_SECONDS = 0.1


class Pace(NamedTuple):
    began: float
    bytes_per_second: float


class Output:
    """Each send waits for the viewer's socket, so a slow viewer holds back only itself."""

    def __init__(self, rate_limit: int, metrics: Metrics) -> None:
        self._pace = RateLimiter(rate_limit)
        self._metrics = metrics
        self.paces: dict[Request, Pace] = {}
        """For the responses that keep a player to its rendition."""

    async def send(self, request: Request, parts: Sequence[Part]) -> None:
        before = request.sent
        try:
            pace = self.paces.get(request)
            if not self._pace.bytes_per_second and pace is None:
                return await request.send(parts)
            step = max(_PACED_SLICE, int(pace.bytes_per_second * _PACED_SECONDS) if pace else 0)
            for part in parts:
                for start in range(0, len(part), step):
                    piece = part[start : start + step]
                    if pace:  # by the clock, so that time lost waiting for the origin is made good
                        due = pace.began + (request.sent + len(piece)) / pace.bytes_per_second
                        await asyncio.sleep(due - time.monotonic())
                    await self._pace.take(len(piece))
                    await request.send((piece,))
        finally:
            self._metrics.served_bytes += request.sent - before
