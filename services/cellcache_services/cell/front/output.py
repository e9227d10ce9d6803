"""Sends content to viewers: counted, and within the cell's rate limit if it has one."""

from collections.abc import Sequence

from cellcache.sizes import KIB
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.storage.pieces import Part
from cellcache_services.runtime.rate import RateLimiter

_PACED_SLICE = 32 * KIB


class Output:
    """Each send waits for the viewer's socket, so a slow viewer holds back only itself."""

    def __init__(self, rate_limit: int, metrics: Metrics) -> None:
        self._pace = RateLimiter(rate_limit)
        self._metrics = metrics

    async def send(self, request: Request, parts: Sequence[Part]) -> None:
        before = request.sent
        try:
            if not self._pace.bytes_per_second:
                return await request.send(parts)
            for part in parts:
                for start in range(0, len(part), _PACED_SLICE):
                    piece = part[start : start + _PACED_SLICE]
                    await self._pace.take(len(piece))
                    await request.send((piece,))
        finally:
            self._metrics.served_bytes += request.sent - before
