"""Sends heartbeats and reports to the controller, and receives its orders. No request waits on it."""

import asyncio
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence

import httpx
from pydantic import ValidationError

from cellcache.messages import HEARTBEAT_SECONDS, Heartbeat, Orders
from cellcache.viewing.link import REPORT_SECONDS
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.clock import Clock
from cellcache_services.runtime.auth import Token

log = logging.getLogger(__name__)

_HEARTBEAT_TIMEOUT = 2
_REPORT_TIMEOUT = 15
_FIRST_RETRY_SECONDS = 0.1
_MISSED_HEARTBEATS = 3
"""After these a controller takes a cell for silent."""
_NEVER_ACCEPTABLE = (400, 413, 422)
_MOST_COMPLAINTS = 8


class ControllerClient:
    """Of several controller replicas it keeps to one, until that one fails."""

    def __init__(
        self,
        urls: Sequence[str],
        token: Token,
        tls: ssl.SSLContext,
        access_log: AccessLog,
        heartbeat: Callable[[], Heartbeat],
        obey: Callable[[Orders], Awaitable[None]],
        clock: Clock,
        sooner: Callable[[], float | None],
    ) -> None:
        self._clock = clock
        self.connected = False
        self._urls = list(urls)
        self._access_log = access_log
        self._heartbeat = heartbeat
        self._obey = obey
        self._sooner = sooner
        """The pause that the use of the link asks for, if any."""
        self._client = httpx.AsyncClient(
            headers={**token.headers, "Content-Type": "application/json"}, verify=tls, trust_env=False
        )
        self._pause = _FIRST_RETRY_SECONDS
        self._complaints: set[str] = set()
        """The reasons logged since the controller last answered."""
        self._orders = Orders()
        self._silent = False
        self._reporting = asyncio.Lock()

    async def beat(self) -> None:
        """Send a heartbeat and follow the answer."""
        for _ in self._urls:
            url, began = self._urls[0], time.monotonic()
            try:
                body = self._heartbeat().model_dump_json()
                response = await self._client.post(
                    f"{url}/v1/cells", content=body, timeout=_HEARTBEAT_TIMEOUT
                )
                if not response.is_success:
                    self._failed(url, f"it answered {response.status_code}: {response.text[:200]}")
                    continue
                orders = Orders.model_validate_json(response.content)
            except (httpx.HTTPError, ValidationError) as fault:
                self._failed(url, _reason(url, fault))
                continue
            if orders.clock is not None:
                self._clock.set(orders.clock, time.monotonic() - began)
            if self._complaints:
                log.info("the controller at %s answers", url)
            self.connected, self._complaints, self._orders = True, set(), orders
            # After new orders the controller should soon hear that they are in force.
            self._pause = _FIRST_RETRY_SECONDS if orders.charter else orders.heartbeat_seconds
            return await self._obey(orders)

    async def beat_after_pause(self) -> None:
        waited = 0.0
        while (left := min(self._pause, (self.connected and self._sooner()) or self._pause) - waited) > 0:
            await asyncio.sleep(min(left, REPORT_SECONDS))
            waited += REPORT_SECONDS
        if not self._silent:
            await self.beat()

    async def say_goodbye(self) -> None:
        """Send a heartbeat that says `stopping`, and wait for the viewers who were already redirected."""
        if not self.connected:
            return
        await self.beat()
        # A controller that tells no time is of a release that ignores `stopping`, and notices only silence.
        self._silent = self._orders.clock is None
        heard = self.connected and not self._silent
        await asyncio.sleep(self._orders.heartbeat_seconds * (1 if heard else 1 + _MISSED_HEARTBEATS))

    async def report(self) -> None:
        """Send the requests recorded so far. What the controller does not take is kept for later."""
        async with self._reporting:
            for _ in range(self._access_log.backlog()):
                if not self._access_log.backlog():
                    return
                try:
                    response = await self._client.post(
                        f"{self._urls[0]}/v1/requests",
                        content=self._access_log.batch(),
                        timeout=_REPORT_TIMEOUT,
                    )
                except httpx.HTTPError:
                    return
                if response.status_code in _NEVER_ACCEPTABLE:
                    log.warning("the controller refused a report for good: %s", response.text[:200])
                elif not response.is_success:
                    return
                self._access_log.delivered()

    async def close(self) -> None:
        await self._client.aclose()

    def _failed(self, url: str, reason: str) -> None:
        if reason not in self._complaints and len(self._complaints) < _MOST_COMPLAINTS:
            self._complaints.add(reason)
            log.warning("no orders from the controller at %s: %s", url, reason)
        self.connected = False
        self._urls.append(self._urls.pop(0))
        self._pause = min(2 * self._pause, HEARTBEAT_SECONDS)


def _reason(url: str, fault: Exception) -> str:
    if url.startswith("http://") and isinstance(fault, httpx.RemoteProtocolError | httpx.ReadError):
        return "it closed the connection without an answer; if it has TLS, give --controller with https://"
    return str(fault).partition("\n")[0] or type(fault).__name__
