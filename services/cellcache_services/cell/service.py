"""A cell with its connections: to peers, to the origin, to the controller and to viewers."""

import asyncio
import re
import secrets
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from cellcache.messages import Heartbeat, Orders
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.backhaul.upstream import Upstream
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.controller_client import ControllerClient
from cellcache_services.cell.front.content import ContentRoute
from cellcache_services.cell.group.transport import HttpTransport
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.state import StateDirectory
from cellcache_services.cell.tasks import wait_for_event
from cellcache_services.runtime.auth import Token

_GREETED = 32
_LOADING_SECONDS = 1
"""A small cache is loaded by then. A large one serves while it loads."""
_REPORT_SECONDS = 1
_LAST_REPORT_SECONDS = 1


class Identity(NamedTuple):
    """How others know a cell."""

    id: str
    public_url: str
    peer_url: str

    @classmethod
    def of(cls, settings: CellSettings, port: int) -> "Identity":
        url = settings.url(port)
        if settings.host in ("0.0.0.0", "::") and settings.controller:
            with suppress(OSError):
                url = settings.model_copy(update={"host": _address_towards(settings.controller[0])}).url(port)
        host = re.sub(r"[^A-Za-z0-9-]", "", socket.gethostname().partition(".")[0])[:50].strip("-") or "cell"
        peer_url = settings.peer_url or url
        return cls(settings.id or f"{host}-{port}", settings.public_url or peer_url, peer_url)


class Service:
    """Made on the event loop, since its HTTP clients belong to one."""

    def __init__(
        self,
        settings: CellSettings,
        identity: Identity,
        token: Token,
        tls: ssl.SSLContext,
        state: StateDirectory,
        access_log: AccessLog,
    ) -> None:
        metrics = access_log.metrics
        self.identity = identity
        self.access_log = access_log
        self._boot = secrets.token_hex(8)
        self._transport = HttpTransport(token.secret, tls)
        self.cell = cell = Cell(
            identity.id,
            settings,
            state,
            self._transport,
            Upstream(metrics, settings.origin_timeout, tls),
            metrics,
        )
        self.content = ContentRoute(cell, token, access_log)
        self.controller = ControllerClient(
            settings.controller, token, tls, access_log, self.heartbeat, self.obey
        )
        self._caught_up = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.cell.start(self.identity.peer_url)
        self.cell.background.start(self._join())
        self.cell.background.repeat(self.access_log.write_log, _REPORT_SECONDS)
        try:
            yield
        finally:
            await self.cell.stop()
            await self.access_log.write_log()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.controller.report(), _LAST_REPORT_SECONDS)
            await asyncio.gather(self.controller.close(), self._transport.close(), self.cell.upstream.close())

    async def obey(self, orders: Orders) -> None:
        await self.cell.obey(orders)
        self._open_when_ready()

    def heartbeat(self) -> Heartbeat:
        cell, charter = self.cell, self.cell.charter
        return Heartbeat(
            **self.identity._asdict(),
            boot=self._boot,
            capacity=cell.settings.capacity,
            position=cell.settings.position,
            range=cell.settings.range,
            used=cell.store.ledger.used,
            pieces=len(cell.store.ledger),
            repairs_pending=cell.sweep.pending,
            counters=cell.metrics.counters(),
            plan_version=charter.plan_version if charter else 0,
            charter_tag=charter.tag if charter else "",
            purge_number=cell.purges.number,
            preloaded=cell.preloader.done_for,
            not_stored=cell.metrics.bypass_bytes,
            unreachable=[name[:512] for name in cell.upstream.unreachable()[:64]],
        )

    async def _join(self) -> None:
        """Learn of missed purges, from the controller or else from peers, before serving anything."""
        if self.cell.settings.controller:
            self.cell.background.repeat(self.controller.report, _REPORT_SECONDS)
            try:
                await self.controller.beat()
            finally:
                self.cell.background.repeat(self.controller.beat_after_pause)
        greeting = self.cell.background.start(self.cell.peers.greet(_GREETED))
        if not self.controller.connected:
            await greeting
        await wait_for_event(self.cell.store.loaded, _LOADING_SECONDS)
        self._caught_up = True
        self._open_when_ready()

    def _open_when_ready(self) -> None:
        if self._caught_up and self.cell.charter:
            self.content.ready.set()


def _address_towards(url: str) -> str:
    """This machine's address on the route to a URL. Connecting a datagram socket sends nothing."""
    family, kind, _, _, address = socket.getaddrinfo(urlsplit(url).hostname, 80, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(address)
        return probe.getsockname()[0]
