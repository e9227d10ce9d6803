"""A cell with its connections: to peers, to the origin, to the controller and to viewers."""

import asyncio
import logging
import secrets
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from cellcache.messages import MAX_SILENT_PEERS, Heartbeat, Orders
from cellcache.placement import PLACEMENTS
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.backhaul.upstream import Upstream
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.controller_client import ControllerClient
from cellcache_services.cell.front.content import ContentRoute
from cellcache_services.cell.group.transport import HttpTransport
from cellcache_services.cell.identity import Identity, finds_own_address
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.state import StateDirectory
from cellcache_services.cell.tasks import wait_for_event
from cellcache_services.cell.video.video import Video
from cellcache_services.runtime.auth import Token

log = logging.getLogger(__name__)

_GREETED = 32
_ADDRESS_SECONDS = 2
_LOADING_SECONDS = 1
"""A small cache is loaded by then. A large one serves while it loads."""
_REPORT_SECONDS = 1
_LAST_REPORT_SECONDS = 1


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
        access_log.now = cell.clock.now
        self.video = Video(cell, identity.public_url)
        self.content = ContentRoute(cell, self.video, token, access_log)
        self.controller = ControllerClient(
            settings.controller,
            token,
            tls,
            access_log,
            self.heartbeat,
            self.obey,
            cell.clock,
            self.video.report_seconds,
        )
        self.stopping = False
        self._caught_up = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.cell.start(self.identity.peer_url)
        self.video.start()
        self.cell.background.start(self._join())
        self.cell.background.repeat(self.access_log.write_log, _REPORT_SECONDS)
        if finds_own_address(self.cell.settings):
            self.cell.background.repeat(self._follow_address, _ADDRESS_SECONDS)
        try:
            yield
        finally:
            await self.cell.stop()
            await self.access_log.write_log()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.controller.report(), _LAST_REPORT_SECONDS)
            await asyncio.gather(self.controller.close(), self._transport.close(), self.cell.upstream.close())

    async def announce_stop(self) -> None:
        """Fail health checks and tell the controller. Returns once it sends no more viewers here."""
        self.stopping = True
        await self.controller.say_goodbye()

    async def obey(self, orders: Orders) -> None:
        if orders.link:
            self.video.follow(orders.link, orders.heartbeat_seconds)
        await self.cell.obey(orders)
        self._open_when_ready()

    def heartbeat(self) -> Heartbeat:
        cell, charter = self.cell, self.cell.charter
        exposed, protected = cell.exposure.recent()
        return Heartbeat(
            **self.identity._asdict(),
            boot=self._boot,
            stopping=self.stopping,
            clock=time.time(),
            silent_peers=cell.membership.suspects()[:MAX_SILENT_PEERS],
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
            viewing=self.video.guide.report(),
            placements=list(PLACEMENTS),
            exposed_demand=exposed,
            protected_demand=protected,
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

    async def _follow_address(self) -> None:
        """A box may start before its network or its DNS is up, and its address may change."""
        found = await asyncio.to_thread(self.identity.renewed, self.cell.settings)
        if found.peer_url != self.identity.peer_url:
            log.info("this cell's address is now %s", found.peer_url)
            self.identity = found

    def _open_when_ready(self) -> None:
        if self._caught_up and self.cell.charter:
            self.content.ready.set()
