"""What a replica holds in memory, and how that is kept in step with the database."""

import logging
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from cellcache.messages import Heartbeat, Purge
from cellcache.planning import PlanningError, Router
from cellcache.planning.recent import MAX_USERS
from cellcache.planning.surroundings import Presence
from cellcache.viewing.link import SharedLink
from cellcache_services.controller.charters import Content
from cellcache_services.controller.coalescing import Coalesced
from cellcache_services.controller.issued import IssuedPlan
from cellcache_services.controller.orders import OrderBook
from cellcache_services.controller.roster import Cell, Moment, Roster
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.standing import Standing
from cellcache_services.controller.store import cells, control, history, pins, plans, purges, surroundings
from cellcache_services.controller.store.control import Control
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.store.pins import Pin

log = logging.getLogger(__name__)

LEASE_HEARTBEATS = 3
"""How long the replica that plans may stay silent before another takes over."""
_SMALL_POOL = 64


def now() -> Moment:
    return Moment(time.time(), time.monotonic())


class _News(NamedTuple):
    control: Control
    cells: list[cells.CellRow]
    issued: IssuedPlan | None
    purges: list[Purge]
    erased: Sequence[str]
    presence: tuple[int, list[Presence]]
    pins: list[Pin] | None


class State:
    """Heartbeats and redirects are answered from here alone, so neither waits for the database."""

    def __init__(self, settings: ControllerSettings, database: Database) -> None:
        self.replica = secrets.token_hex(8)
        self.roster = Roster(settings.heartbeat_seconds, now())
        self.control = Control()
        self.issued: IssuedPlan | None = None
        """Without its users, whom only the router needs."""
        self.router: Router | None = None
        self.orders = OrderBook(settings.default_origin(), settings.heartbeat_seconds)
        self.route_file = settings.read_routes()
        self.pins: dict[str, Pin] = {}
        self.standing = Standing(settings.planning.presence_seconds)
        self.link = SharedLink(settings.backhaul and 8 * settings.backhaul, settings.heartbeat_seconds)
        self.sync = Coalesced(self._sync)
        """Store the cells heard here, and take in what was stored since the last time."""
        self._settings = settings
        self._database = database
        self._renewed = time.monotonic()

    async def load(self) -> None:
        self.control = (await self._database.run(control.read))._replace(
            plan_version=0, purged=0, pin_changes=-1
        )
        await self.sync()

    @property
    def plans_here(self) -> bool:
        return self.control.planner == self.replica

    @property
    def plan_version(self) -> int:
        return self.issued.plan.version if self.issued else 0

    def hear(self, heartbeat: Heartbeat) -> Cell:
        roster = self.roster
        before = roster.serves(heartbeat.id), roster.member_revision
        viewing = heartbeat.viewing  # It names users and is out of date in a second, so it is never stored.
        cell = roster.hear(heartbeat.model_copy(update={"viewing": None}) if viewing else heartbeat, now())
        if viewing:
            self.link.hear(cell.id, viewing, time.monotonic())
        # Following costs a pass over all cells, so in a large pool that waits for a sweep.
        if len(roster.cells) <= _SMALL_POOL and (roster.serves(cell.id), roster.member_revision) != before:
            self.follow_roster()
        return cell

    def follow_content(self) -> None:
        """Put the routes and pins into the charters."""
        self.orders.set_content(
            Content(self.route_file.default, self.route_file.tables, [*self.pins.values()])
        )
        self.follow_roster()

    def follow_roster(self) -> None:
        """Bring the charters up to date, and tell the router which cells to send nobody to."""
        if self.issued is not None:
            self.orders.redraw(self.issued, self.roster)
        if self.router is not None:
            serves = self.roster.serves
            self.router.set_down(site.id for site in self.router.plan.sites if not serves(site.id))

    async def _sync(self) -> None:
        known = self.control
        lapsed = time.monotonic() - self._renewed > LEASE_HEARTBEATS * self._settings.heartbeat_seconds
        claim = lapsed or known.planner in (None, self.replica) or not self._database.shared
        news = await self._database.run(self._exchange, self.roster.take_unsaved(), known, claim)
        if news.control.renewals != known.renewals:
            self._renewed = time.monotonic()
        self.roster.merge(news.cells, now(), from_replicas=self._database.shared)
        if news.issued is not None:
            try:
                self.router = Router(news.issued.plan, self.router)
            except PlanningError as error:  # its strategy came from a package that has been removed
                log.error("plan %d cannot be followed: %s", news.issued.plan.version, error)
            nameless = news.issued.plan.model_copy(update={"assignments": {}, "user_state": {}})
            self.issued = news.issued.model_copy(update={"plan": nameless})
        for pseudonym in news.erased:
            self.standing.forget(pseudonym)
            if self.router is not None:
                self.router.forget(pseudonym)
        self.standing.hear(*news.presence)
        if news.purges:
            self.orders.add_purges(news.purges, news.control.purges_forgotten)
        self.control = news.control
        if news.pins is not None:
            self.pins = {pin.path: pin for pin in news.pins}
            self.follow_content()
        self.follow_roster()

    def _exchange(
        self, connection: Connection, heard: list[cells.CellRow], known: Control, claim: bool
    ) -> _News:
        cells.write(connection, heard)
        if claim:
            control.claim(connection, self.replica, known.renewals)
        stored = control.read(connection)
        # The plan before the cells, so that every cell that it names is among them.
        issued = plans.read(connection) if stored.plan_version != known.plan_version else None
        logged = purges.after(connection, known.purged) if stored.purged != known.purged else []
        return _News(
            stored,
            cells.read(connection),
            issued,
            [purge for purge in logged if purge.number <= stored.purged],
            history.erased_after(connection, known.erased) if stored.erased != known.erased else [],
            surroundings.presence_after(connection, self.standing.number, MAX_USERS),
            pins.read(connection) if stored.pin_changes != known.pin_changes else None,
        )
