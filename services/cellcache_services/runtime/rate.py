"""A limit on bytes a second, shared by all who send over one link."""

import asyncio
import time

_BURST_SECONDS = 0.02
"""Idle time that may be made up for. It absorbs the lateness of timers, which would lower the rate."""


class RateLimiter:
    """Gives out a link's time in the order asked. A rate of 0 or None is no limit."""

    def __init__(self, bytes_per_second: float | None) -> None:
        self.bytes_per_second = bytes_per_second or 0
        self._busy_until = 0.0

    async def take(self, count: int) -> None:
        """Wait until `count` more bytes have had their time on the link."""
        if not self.bytes_per_second:
            return
        now = time.monotonic()
        self._busy_until = max(self._busy_until, now - _BURST_SECONDS) + count / self.bytes_per_second
        if self._busy_until > now:
            await asyncio.sleep(self._busy_until - now)
