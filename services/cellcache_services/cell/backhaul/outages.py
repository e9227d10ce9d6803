"""Notices an origin that has gone silent, stops requests from waiting on it, and finds out when it is back.

An origin is silent once a request has waited its patience while nothing at all came from that origin, so a
busy link or one slow URL does not count. From then until any answer comes:

- a request that has a stale object to fall back on is not sent;
- any other new request gets only the patience, and not the whole `--origin-timeout`;
- a probe goes out every two seconds.

The cell that notices tells its group, so that only one request waits and not one at each cell.

An origin that refuses connections is reported and probed too. It costs no wait, so every request still tries.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE_SECONDS = 3
"""Well under the ten seconds after which players give a request up."""
_PATIENCE_IN_LATENCIES = 4
_LATENCY_WEIGHT = 0.25
_PROBE_SECONDS = 2
_LONGEST_PROBE_SECONDS = 20


class Reachability:
    """Of one origin. `probe` sends it a request with no content, and must end in `answered` if it can."""

    def __init__(
        self, name: str, probe: Callable[[], Awaitable[None]], on_silence: Callable[[], None]
    ) -> None:
        self.heard = 0.0
        """When the last byte came from it."""
        self.silent = False
        self._name = name
        self._probe = probe
        self._on_silence = on_silence
        self._latency = 0.0
        self._probing: asyncio.Task[None] | None = None

    @property
    def unreachable(self) -> bool:
        return self._probing is not None

    async def wait(self, ask: Callable[[], Awaitable[T]], has_fallback: bool) -> T:
        """Make a request and wait for its answer. Raises `TimeoutError` where the origin is silent."""
        if self.silent and has_fallback:
            raise TimeoutError
        if not (self.silent or has_fallback):
            return await ask()
        loop, patience = asyncio.get_running_loop(), self._patience()

        timer: asyncio.TimerHandle

        def review() -> None:
            nonlocal timer
            if (left := self.heard + patience - time.monotonic()) > 0:
                timer = loop.call_later(left, review)
            else:
                deadline.reschedule(loop.time())

        async with asyncio.timeout(None) as deadline:
            timer = loop.call_later(patience, review)
            try:
                return await ask()
            finally:
                timer.cancel()

    def answered(self, latency: float) -> None:
        self.heard, self.silent = time.monotonic(), False
        self._latency += (latency - self._latency) * (1 if self.unreachable else _LATENCY_WEIGHT)
        if self.unreachable:
            log.info("the origin %s answers again", self._name)
            self.close()

    def failed(self, timed_out: bool, waited: float) -> None:
        """A request timed out, or found nothing to connect to."""
        if timed_out and self.heard > time.monotonic() - min(waited, self._patience()) * 0.9:
            return
        if timed_out and not self.silent:
            self.silent = True
            self._on_silence()
        self._start_probing()

    def reported_silent(self) -> None:
        """Another cell has waited in vain. If that does not hold here, the first probe shows it."""
        if self.heard < time.monotonic() - self._patience() / 2:
            self.silent = True
            self._start_probing()

    def _start_probing(self) -> None:
        if not self.unreachable:
            log.warning("the origin %s does not answer; serving what is cached until it does", self._name)
            self._probing = asyncio.create_task(self._keep_probing())

    def close(self) -> None:
        if self._probing:
            self._probing.cancel()
            self._probing = None

    def _patience(self) -> float:
        return max(PATIENCE_SECONDS, _PATIENCE_IN_LATENCIES * self._latency)

    async def _keep_probing(self) -> None:
        """Probes overlap, so a slow origin has time to answer, and a link that is back is soon found."""
        async with asyncio.TaskGroup() as probes:
            while True:
                probes.create_task(self._probe_once())
                await asyncio.sleep(_PROBE_SECONDS)

    async def _probe_once(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_PROBE_SECONDS):
                await self._probe()
