"""What a replica holds in memory, and how that is kept in step with the database."""

import logging
import secrets
import time
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

from sqlalchemy import Connection

from cellcache.messages import Charter, Heartbeat, Orders, Purge
from cellcache.planning import PlanningError, Router
from cellcache.planning.recent import MAX_USERS
from cellcache.planning.surroundings import Presence
from cellcache_services.controller.charters import draw_charters
from cellcache_services.controller.coalescing import Coalesced
from cellcache_services.controller.issued import IssuedPlan
from cellcache_services.controller.roster import Cell, Moment, Roster
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.standing import Standing
from cellcache_services.controller.store import cells, control, history, plans, purges, surroundings
from cellcache_services.controller.store.control import Control
from cellcache_services.controller.store.database import Database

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


class State:
    """Heartbeats and redirects are answered from here alone, so neither waits for the database."""

    def __init__(self, settings: ControllerSettings, database: Database, secret: str) -> None:
        self.replica = secrets.token_hex(8)
        self.roster = Roster(settings.heartbeat_seconds, now())
        self.control = Control()
        self.issued: IssuedPlan | None = None
        """Without its users, whom only the router needs."""
        self.router: Router | None = None
        self.standing = Standing(settings.planning.presence_seconds)
        self.sync = Coalesced(self._sync)
        """Store the cells heard here, and take in what was stored since the last time."""
        self._settings = settings
        self._database = database
        self._secret = secret
        self._hasher = blake2b()
        self._purges: list[Purge] = []
        self._renewed = time.monotonic()
        self._charters: dict[str, Charter] = {}
        self._charters_basis = (0, 0)

    async def load(self) -> None:
        self.control = (await self._database.run(control.read))._replace(plan_version=0, purged=0)
        key = blake2b(self._secret.encode(), salt=bytes.fromhex(self.control.salt)).digest()
        self._hasher = blake2b(key=key, digest_size=16)
        await self.sync()

    @property
    def plans_here(self) -> bool:
        return self.control.planner == self.replica

    @property
    def plan_version(self) -> int:
        return self.issued.plan.version if self.issued else 0

    def pseudonym(self, user: str) -> str:
        """The keyed hash that stands for a user wherever the controller keeps anything."""
        hasher = self._hasher.copy()
        hasher.update(user.encode(errors="replace"))
        return hasher.hexdigest()

    def hear(self, heartbeat: Heartbeat) -> Cell:
        served = self.roster.serves(heartbeat.id)
        cell = self.roster.hear(heartbeat, now())
        # Telling the router costs a pass over all cells, so in a large pool that waits for a sweep.
        if not served and not cell.draining and len(self.roster.cells) <= _SMALL_POOL:
            self.mark_down()
        return cell

    def mark_down(self) -> None:
        """Tell the router which cells to send nobody to."""
        if self.router is not None:
            serves = self.roster.serves
            self.router.set_down(site.id for site in self.router.plan.sites if not serves(site.id))

    def charter(self, cell_id: str) -> Charter | None:
        """None until a plan has the cell."""
        basis = self.plan_version, self.roster.member_revision
        if basis != self._charters_basis and self.issued is not None:
            self._charters = draw_charters(self.issued, self.roster.cells, self._settings.default_origin())
            self._charters_basis = basis
        return self._charters.get(cell_id)

    def orders(self, cell: Cell) -> Orders:
        """What the cell lacks."""
        said = cell.heartbeat
        charter = self.charter(cell.id)
        return Orders.model_construct(
            charter=charter if charter and charter.tag != said.charter_tag else None,
            purges=self._purges_after(said.purge_number),
            heartbeat_seconds=self._settings.heartbeat_seconds,
        )

    def has_its_charter(self, cell: Cell) -> bool:
        charter = self.charter(cell.id)
        return charter is not None and charter.tag == cell.heartbeat.charter_tag

    def _purges_after(self, number: int) -> list[Purge]:
        if number >= self.control.purged:
            return []
        if number < self.control.purges_forgotten:
            return [Purge(number=self.control.purged, path="/", scope="prefix")]
        return [purge for purge in self._purges if purge.number > number]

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
            kept = news.control.purges_forgotten
            self._purges = [purge for purge in self._purges + news.purges if purge.number > kept]
        self.control = news.control
        self.mark_down()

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
        )
