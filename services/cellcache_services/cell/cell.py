"""Wires a cell's parts together, and runs its duties from start to stop."""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial

from pydantic import ValidationError

from cellcache.coding import Code
from cellcache.http.keys import TargetError
from cellcache.http.routes import RouteError, Routes
from cellcache.messages import Charter, Member, Orders, Purge, Rules
from cellcache.placement import Ledger
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell import protocol
from cellcache_services.cell.access import AccessChecks
from cellcache_services.cell.backhaul.fills import Fills
from cellcache_services.cell.backhaul.holding import Holding
from cellcache_services.cell.backhaul.opening import Opening
from cellcache_services.cell.backhaul.origin_requests import OriginRequests
from cellcache_services.cell.backhaul.upstream import Upstream
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.exposure import Exposure
from cellcache_services.cell.group import protocol_1
from cellcache_services.cell.group.blocks import TOUCH_SECONDS, Blocks
from cellcache_services.cell.group.claims import Claims
from cellcache_services.cell.group.cooperation import Cooperation, Sessions
from cellcache_services.cell.group.cooperative_download import CooperativeDownload
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.home import Home
from cellcache_services.cell.group.member import Member as StripeMember
from cellcache_services.cell.group.membership import FormerRules, Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.group.repair import Repair
from cellcache_services.cell.group.responder import Responder
from cellcache_services.cell.group.sweep import Sweep
from cellcache_services.cell.group.transport import Transport
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.preloader import Preloader
from cellcache_services.cell.purges import PurgeLog, PurgeRule
from cellcache_services.cell.reading import Objects
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage import upkeep
from cellcache_services.cell.storage.disk import Disk
from cellcache_services.cell.storage.free_space import FreeSpace
from cellcache_services.cell.storage.state import Remembered, StateDirectory
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tasks import Background
from cellcache_services.cell.whole_blocks import answer_read
from cellcache_services.runtime.rate import RateLimiter
from cellcache_services.runtime.route_file import POLL_SECONDS

log = logging.getLogger(__name__)

_PATROL_SECONDS = 1
_EXPIRY_SECONDS = 1
_CLOCK_SECONDS = 1
_FREE_SPACE_SECONDS = 1
_STOP_SECONDS = 2
_SETTLING_SECONDS = 0.002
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
        metrics: Metrics,
    ) -> None:
        remembered = state.remembered
        self.id = cell
        self.settings = settings
        self.metrics = metrics
        self.upstream = upstream
        self.clock = clock = upstream.clock
        self.charter: Charter | None = None
        self._route_file = settings.read_routes()
        upstream.routes = self._route_file.routes
        self.background = background = Background()
        self.purges = purges = PurgeLog(remembered.purges, remembered.purges_forgotten)
        self._state = state
        self._origin = remembered.origin
        self._saving = asyncio.Lock()
        self._purged, self._purges_grew = asyncio.Event(), asyncio.Event()
        self._purges_removed = 0
        self._repair_rate = RateLimiter(settings.repair_rate)

        ledger = Ledger(cell, settings.capacity, Rules())
        self.store = store = Store(
            ledger, Disk(state.path), 2 * settings.heads, settings.peer_timeout, metrics
        )
        self.catalogue = catalogue = Catalogue(
            purges, upstream.routes, remembered.origin_changed, settings.heads, clock
        )
        self.membership = membership = Membership(cell, ledger, settings.repair_after)
        with suppress(ValidationError):
            if remembered.former_rules:
                rules = Rules.model_validate(remembered.former_rules)
                membership.former = FormerRules(rules, remembered.former_rules_until)
        self.exposure = Exposure(ledger)
        self.peers = peers = Peers(
            membership, transport, purges, background, metrics, settings.peer_timeout, clock
        )
        cooperation = Cooperation(peers, metrics) if settings.decoding == "cooperative" else None
        gatherer = Gatherer(peers, membership, cooperation, metrics)
        self.placer = placer = Placer(store, peers, membership, gatherer, purges, background, metrics)
        repair = Repair(ledger, membership, peers, gatherer, placer, self._repair_rate, metrics)
        self.sweep = Sweep(store, membership, peers, placer, repair, purges, metrics)

        self.blocks = blocks = Blocks(store, catalogue, membership, peers, gatherer, placer)
        origin = OriginRequests(upstream, purges)
        holding = Holding(settings, peers, blocks.touch, background, metrics)
        self.fills = fills = Fills(
            settings, origin, Claims(membership, peers), holding, catalogue, background, metrics
        )
        opening = Opening(fills, catalogue, peers)
        self.objects = Objects(
            catalogue,
            blocks,
            fills,
            opening,
            AccessChecks(upstream, metrics),
            peers,
            background,
            settings.cooperative_download,
        )
        self.preloader = Preloader(settings, self.objects, ledger, background)

        home, member = (
            Home(store, catalogue, membership, peers, placer),
            StripeMember(store, placer, purges, upstream),
        )
        peers.handle = Responder(
            {
                protocol.Lookup: home.lookup,
                protocol.Claim: home.claim,
                protocol.Holds: home.holds,
                protocol.Offer: home.receive,
                protocol.Touch: home.touch,
                protocol.Expect: home.expect,
                protocol.Refresh: home.refresh,
                protocol.Pull: CooperativeDownload(ledger, peers, placer, origin).pull,
                protocol.Adopt: lambda call: self.sweep.adopt(call.manifest),
                protocol.GetBytes: member.get_bytes,
                protocol.Get: member.get,
                protocol.Put: member.put,
                protocol.Amend: member.amend,
                protocol.Drop: member.drop,
                protocol.Check: member.check,
                protocol.Decode: Sessions(store, metrics).take_part,
                protocol.Join: opening.join,
                protocol.Follow: fills.follow,
                protocol.Leave: fills.leave,
                protocol.MarkStale: home.mark_stale,
                protocol.OriginSilent: lambda call: upstream.reported_silent(call.origin),
                protocol.Read: lambda call: answer_read(self.objects, call),
                protocol.GetSource: member.get_source,
            }
        ).handle
        peers.read_now = member.get_bytes_now
        peers.widen = partial(protocol_1.with_full_ids, store, placer.in_hand)
        membership.on_change = store.on_damage = self.sweep.due.set
        upstream.on_silence = self._report_silence
        purges.on_purge = self._on_purge

    def start(self, own_url: str) -> None:
        """Take up the last charter and what is on disk, and begin the periodic duties."""
        if not self.settings.controller:
            self._adopt(self._lone_charter(own_url))
            self.background.repeat(self._follow_machine_clock, _CLOCK_SECONDS)
            self.background.repeat(self._follow_route_file, POLL_SECONDS)
        elif self._state.remembered.charter:
            with suppress(ValidationError):
                self._adopt(Charter.model_validate(self._state.remembered.charter))
        self._route_file.warn()
        self._purges_grew.set()
        background = self.background
        background.repeat(
            lambda: self.preloader.restore_pinned(self.store.loaded), self.settings.sweep_seconds
        )
        background.start(upkeep.keep_loaded(self.store))
        background.repeat(self.peers.patrol, _PATROL_SECONDS)
        background.repeat(self.peers.watch_calls)
        background.repeat(self.blocks.send_touches, TOUCH_SECONDS)
        background.repeat(self.fills.complete_blocks)
        background.repeat(self.fills.expire, _EXPIRY_SECONDS)
        background.repeat(lambda: self.sweep.run_and_rest(self.settings.sweep_seconds))
        background.repeat(FreeSpace(self.store, self._state.path).fit, _FREE_SPACE_SECONDS)
        background.repeat(self._scrub_after_rest)
        background.repeat(self._finish_purges)

    async def stop(self) -> None:
        """Blocks that have arrived get a moment to be stored."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self.settle(), _STOP_SECONDS)
        await self.background.stop()
        await self.store.close()

    @property
    def routes(self) -> Routes:
        return self.catalogue.routes

    @property
    def jobs_pending(self) -> int:
        return len(self.placer.queue) + len(self.placer.recodings) + len(self.fills.holding.offers)

    async def settle(self) -> None:
        """Wait until the work that responses have left behind is done."""
        await self.blocks.send_touches()
        while self.jobs_pending or not self.fills.is_idle:
            await asyncio.sleep(_SETTLING_SECONDS)
            await self.blocks.send_touches()
        await self.store.settled()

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
        try:
            self._use(
                self.settings.routes_under(charter) if self.settings.controller else self._route_file.routes
            )
        except (RouteError, ValidationError) as error:
            log.error(
                "the controller's routes cannot be used with this cell's settings or release: %s", error
            )
        self.preloader.follow(charter)
        if charter.rules.placement == "shared":
            self.background.start(asyncio.to_thread(_compile_kernel))

    def _use(self, routes: Routes) -> None:
        self.upstream.routes = routes
        self.catalogue.use(routes)
        if (default := routes.default.settings).origin:
            self._note_origin(f"{default.origin} {default.origin_host or ''}".strip())

    async def _follow_route_file(self) -> None:
        if await self._route_file.reload():
            self._use(self._route_file.routes)

    def _report_silence(self, origin: str) -> None:
        for cell in self.membership.members.keys() - {self.id}:
            self.peers.ask(cell, protocol.OriginSilent(origin))

    def _note_origin(self, origin: str) -> None:
        """A new origin may be the old one moved, so its objects are kept, to be revalidated."""
        if origin == self._origin:
            return
        if self._origin:
            log.info("the origin has changed; each stored object is revalidated before its next use")
            self.catalogue.origin_changed = self.clock.now()
        self._origin = origin
        self.background.start(self._save())

    def _lone_charter(self, url: str) -> Charter:
        itself = Member(id=self.id, peer_url=url, public_url=url, capacity=self.settings.capacity)
        rules = Rules(placement="pooled", policy="decayed")
        return Charter(tag="alone", plan_version=0, strategy="adaptive", rules=rules, group=[itself])

    def _rule(self, purge: Purge) -> PurgeRule:
        try:
            path = self.routes.spelling(purge.path)
        except TargetError:
            path = purge.path
        return PurgeRule(purge.number, path, purge.scope == "prefix")

    def _on_purge(self) -> None:
        self.fills.forget_purged()
        self._purges_grew.set()

    async def _finish_purges(self) -> None:
        await self._purges_grew.wait()
        self._purges_grew.clear()
        if rules := [rule for rule in self.purges.rules if rule.number > self._purges_removed]:
            await self._save()
            await self.store.loaded.wait()
            try:
                for rule in rules:
                    await upkeep.remove_purged(self.store, rule)
                    self._purges_removed = rule.number
            except OSError as fault:
                log.warning("cannot yet free the space of purged objects: %s", fault.strerror)
                await asyncio.sleep(self.settings.sweep_seconds)
                self._purges_grew.set()
            self.catalogue.forget_purged()
            self.purges.trim(self._purges_removed)
        if not self._purges_grew.is_set():
            self._purged.set()

    async def _follow_machine_clock(self) -> None:
        """A cell that runs alone has no better one."""
        before = time.monotonic()
        self.clock.set(time.time(), time.monotonic() - before)

    async def _scrub_after_rest(self) -> None:
        await asyncio.sleep(self.settings.scrub_seconds)
        await upkeep.scrub(self.store, self._repair_rate)

    async def _save(self) -> None:
        async with self._saving:
            former = self.membership.former
            remembered = Remembered(
                charter=self.charter.model_dump(mode="json") if self.charter else None,
                purges=list(self.purges.rules),
                purges_forgotten=self.purges.forgotten,
                origin=self._origin,
                origin_changed=self.catalogue.origin_changed,
                former_rules=former.rules.model_dump(mode="json") if former else None,
                former_rules_until=former.until if former else 0,
            )
            try:
                await asyncio.to_thread(self._state.remember, remembered)
            except OSError as fault:
                log.warning("cannot record the charter and purges: %s", fault.strerror)


def _compile_kernel() -> None:
    """Plain LT coding loads a compiler at its first use, which no viewer should wait for."""
    Code(BLOCK_SIZE).encode(bytes(BLOCK_SIZE), range(256))
