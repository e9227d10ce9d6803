"""Wires a cell's parts together, and runs its duties from start to stop."""

import asyncio
import logging
import time
from contextlib import suppress

from pydantic import ValidationError

from cellcache.coding import Code
from cellcache.http.freshness import Lifetimes
from cellcache.http.keys import KeyRules, TargetError
from cellcache.messages import Charter, Member, Orders, Purge, Rules
from cellcache.placement import Ledger, block_id
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.downloads import Downloads
from cellcache_services.cell.backhaul.relays import Relays
from cellcache_services.cell.backhaul.upstream import Upstream
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.cooperation import Cooperation, Sessions
from cellcache_services.cell.group.cooperative_download import CooperativeDownload
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.home import Home
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.group.reader import Reader, call_home
from cellcache_services.cell.group.responder import Responder
from cellcache_services.cell.group.sweep import Sweep
from cellcache_services.cell.group.transport import Transport
from cellcache_services.cell.objects import Objects
from cellcache_services.cell.preloader import Preloader
from cellcache_services.cell.protocol import Offer
from cellcache_services.cell.purges import PurgeLog, PurgeRule
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.disk import Disk
from cellcache_services.cell.storage.memory import MemoryTier
from cellcache_services.cell.storage.state import Remembered, StateDirectory
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Background
from cellcache_services.runtime.rate import RateLimiter

log = logging.getLogger(__name__)

_PATROL_SECONDS = 1
_EXPIRY_SECONDS = 10
_PURGE_WAIT_SECONDS = 1


class Cell:
    """All of a cell but its sockets: the transport and the way to the origin are passed in."""

    def __init__(
        self,
        cell: str,
        settings: CellSettings,
        state: StateDirectory,
        transport: Transport,
        upstream: Upstream,
        tally: Tally,
    ) -> None:
        remembered = state.remembered
        self.id = cell
        self.settings = settings
        self.tally = tally
        self.upstream = upstream
        self.charter: Charter | None = None
        self.keys = KeyRules(settings.user_from, settings.ignore_query)
        self.background = background = Background()
        self.purges = purges = PurgeLog(remembered.purges, remembered.purges_forgotten)
        self._state = state
        self._origin = remembered.origin
        self._saving = asyncio.Lock()
        self._purged = asyncio.Event()

        ledger = Ledger(cell, settings.capacity, Rules())
        self.store = store = Store(ledger, Disk(state.pieces), MemoryTier(settings.memory), tally)
        lifetimes = Lifetimes(settings.default_lifetime, settings.stale_if_error)
        self._catalogue = catalogue = Catalogue(purges, lifetimes, remembered.origin_changed)
        self.membership = membership = Membership(cell, ledger, settings.repair_after)
        self.peers = peers = Peers(membership, transport, purges, background, tally, settings.peer_timeout)
        cooperation = Cooperation(peers, tally) if settings.decoding == "cooperative" else None
        gatherer = Gatherer(peers, membership, cooperation, tally)
        self.placer = placer = Placer(store, peers, membership, gatherer, purges, background)
        self.reader = Reader(store, catalogue, membership, peers, gatherer, placer)
        self.objects = Objects(self.reader, catalogue, peers, settings.read_ahead)
        self.preloader = Preloader(settings, self.keys, self.objects, ledger, background)
        self.sweep = Sweep(
            store, membership, peers, gatherer, placer, purges, RateLimiter(settings.repair_rate), tally
        )
        downloads = Downloads(state.path, settings.spool)
        self.relays = relays = Relays(cell, downloads, catalogue, self._offer, background, tally)
        together = CooperativeDownload(ledger, membership, placer, upstream)
        home = Home(
            store, catalogue, membership, peers, gatherer, placer, upstream, relays, background, tally,
            together if settings.cooperative_download else None,
        )  # fmt: skip
        sessions = Sessions(store, tally)
        peers.handle = Responder(
            store, catalogue, home, placer, self.sweep, sessions, downloads, upstream
        ).handle
        membership.on_change = store.on_damage = self.sweep.due.set

    def start(self, own_url: str) -> None:
        """Take up the last charter and what is on disk, and begin the periodic duties."""
        if not self.settings.controller:
            self._adopt(self._lone_charter(own_url))
        elif self._state.remembered.charter:
            with suppress(ValidationError):
                self._adopt(Charter.model_validate(self._state.remembered.charter))
        self.store.load(lambda manifest: self.purges.strikes(manifest.head))
        self.background.repeat(self.peers.patrol, _PATROL_SECONDS)
        self.background.repeat(lambda: self.sweep.run_and_rest(self.settings.sweep_seconds))
        self.background.repeat(self._scrub_after_rest)
        self.background.repeat(self._finish_purges)
        self.background.repeat(self.relays.downloads.expire, _EXPIRY_SECONDS)

    async def stop(self) -> None:
        await self.background.stop()
        self.relays.downloads.close()
        self.store.close()

    async def obey(self, orders: Orders) -> None:
        """Put orders in force. A purge holds at once; the wait is for its space, if that is quick to free."""
        if orders.charter and self._is_new(orders.charter):
            self._adopt(orders.charter)
            await self._save()
        if any(purge.number > self.purges.number for purge in orders.purges):
            self._purged.clear()
            self.purges.add(map(self._rule, orders.purges))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._purged.wait(), _PURGE_WAIT_SECONDS)

    def _is_new(self, charter: Charter) -> bool:
        return self.charter is None or charter.tag != self.charter.tag

    def _adopt(self, charter: Charter) -> None:
        self.membership.adopt(charter)
        self.charter = charter
        self.upstream.origin = origin = self.settings.origin_for(charter.origin)
        if origin:
            self._note_origin(f"{origin.url} {origin.host or ''}".strip())
        self.preloader.follow(charter)
        if charter.rules.placement == "shared":
            self.background.start(asyncio.to_thread(_compile_kernel))

    def _note_origin(self, origin: str) -> None:
        """A new origin may be the old one moved, so its objects are kept, but in doubt."""
        if origin == self._origin:
            return
        if self._origin:
            log.info("the origin has changed; each stored object is revalidated before its next use")
            self._catalogue.origin_changed = time.time()
        self._origin = origin
        self.background.start(self._save())

    def _lone_charter(self, url: str) -> Charter:
        itself = Member(id=self.id, peer_url=url, public_url=url, capacity=self.settings.capacity)
        rules = Rules(placement="pooled", policy="decayed")
        return Charter(tag="alone", plan_version=0, strategy="adaptive", rules=rules, group=[itself])

    def _rule(self, purge: Purge) -> PurgeRule:
        try:
            path = self.keys.read_target(purge.path).key
        except TargetError:
            path = purge.path
        return PurgeRule(purge.number, path, purge.scope == "prefix")

    async def _offer(self, offer: Offer) -> None:
        manifest = offer.piece.manifest
        await call_home(self.membership, self.peers, block_id(manifest.head.key, manifest.index), offer)

    async def _finish_purges(self) -> None:
        await self.purges.grew.wait()
        self.purges.grew.clear()
        await self._save()
        await self.sweep.remove_purged()
        if not self.purges.grew.is_set():
            self._purged.set()

    async def _scrub_after_rest(self) -> None:
        await asyncio.sleep(self.settings.scrub_seconds)
        await self.sweep.scrub()

    async def _save(self) -> None:
        async with self._saving:
            remembered = Remembered(
                charter=self.charter.model_dump(mode="json") if self.charter else None,
                purges=list(self.purges.rules),
                purges_forgotten=self.purges.forgotten,
                origin=self._origin,
                origin_changed=self._catalogue.origin_changed,
            )
            try:
                await asyncio.to_thread(self._state.remember, remembered)
            except OSError as fault:
                log.warning("cannot record the charter and purges: %s", fault.strerror)


def _compile_kernel() -> None:
    """Plain LT coding loads a compiler at its first use, which no viewer should wait for."""
    Code(BLOCK_SIZE).encode(bytes(BLOCK_SIZE), range(256))
