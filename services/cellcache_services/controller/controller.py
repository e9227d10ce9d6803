"""The running controller: its parts, and the chores that it repeats."""

import asyncio
import gc
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from cellcache.http.routes import Routes
from cellcache.messages import Heartbeat, Position
from cellcache.planning import NoCell, Surroundings
from cellcache_services.controller import replanning, series
from cellcache_services.controller.calls import CellCalls
from cellcache_services.controller.dispatch import Dispatch
from cellcache_services.controller.errors import Unavailable
from cellcache_services.controller.locations import Locations
from cellcache_services.controller.orders import DueOrders
from cellcache_services.controller.pinning import Pinning
from cellcache_services.controller.preloading import Preloading
from cellcache_services.controller.pseudonyms import Pseudonyms
from cellcache_services.controller.reports import Reports
from cellcache_services.controller.roster import SWEEPS_A_HEARTBEAT, Cell
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.state import State, now
from cellcache_services.controller.store import cells, control, history, surroundings
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.views import Point
from cellcache_services.runtime.auth import Token
from cellcache_services.runtime.route_file import POLL_SECONDS
from cellcache_services.runtime.tls import client_context

log = logging.getLogger(__name__)

_SAVE_SECONDS = 5
"""How often heartbeats are stored where no replica is waiting for them."""
_EXPIRY_SECONDS = 5
_ROLL_CALL_SECONDS = 1


class Controller:
    def __init__(self, settings: ControllerSettings, database: Database, token: Token) -> None:
        self.settings = settings
        self.database = database
        self.state = State(settings, database)
        self.roster = self.state.roster
        self.locations = Locations(self.state.route_file, self.roster)
        self.series = series.Series()
        self.redirects: Counter[str] = Counter(sent=0, no_cell=0, refused=0)
        self.heartbeats = 0
        self._token = token
        self._user_secret = settings.user_secret.get_secret_value() if settings.user_secret else token.secret
        self._tls = client_context(settings)

    @asynccontextmanager
    async def running(self, given: Surroundings | None = None) -> AsyncIterator[None]:
        self.calls = calls = CellCalls(self._token, self._tls)
        self.dispatch = Dispatch(self.state, calls)
        self.replanning = replanning.Replanning(self.settings, self.database, self.state, self.dispatch)
        self.pinning = Pinning(self.database, self.state, self.dispatch)
        self.preloading = Preloading(self.database, self.state, calls, self.locations, self.pinning)
        self.state.route_file.warn()
        await self.state.load()
        self.pseudonym = Pseudonyms(self._user_secret, self.state.control.salt).of
        self.reports = Reports(self.database, self.pseudonym)
        if given:
            await self.learn(given)
        with suppress(TimeoutError):
            await asyncio.wait_for(self.dispatch.call_roll(), _ROLL_CALL_SECONDS)
        heartbeat = self.settings.heartbeat_seconds
        chores = [
            asyncio.create_task(_repeat(chore, seconds))
            for chore, seconds in (
                (self._sweep, heartbeat / SWEEPS_A_HEARTBEAT),
                (self._retire, heartbeat),
                (self.dispatch.probe, heartbeat),
                (self.state.sync, heartbeat / 3 if self.database.shared else _SAVE_SECONDS),
                (self.replanning.step, replanning.STEP_SECONDS),
                (self._follow_routes, POLL_SECONDS),
                (self._sample, series.STEP_SECONDS),
                (self._expire, min(_EXPIRY_SECONDS, self.settings.history_days * 86400)),
            )
        ]
        gc.freeze()  # a full collection would otherwise walk every module, with heartbeats waiting
        try:
            yield
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.gather(*chores, return_exceptions=True)
            await self.preloading.stop()
            await self.dispatch.stop()
            await calls.close()
            with suppress(Unavailable):
                await self.state.sync()
                await self.database.run(control.resign, self.state.replica)

    @property
    def routes(self) -> Routes:
        return self.state.route_file.routes

    def route(self, user: str | None, key: str, position: Position | None, at: str | None) -> Cell:
        if self.state.router is None:
            raise NoCell("no cell has joined; start one with `cellcache serve cell`")
        if user := user and self.pseudonym(user):
            at = at or self.state.standing.cell_of(user)
        return self.roster.cells[self.state.router.route(user, key, position, at)]

    async def learn(self, given: Surroundings) -> None:
        """Store users' types, ties and presence. Redirects follow the presence once this returns."""
        await self.database.run(surroundings.add, given, self.pseudonym, time.time())
        await self.state.sync()

    def hear(self, heartbeat: Heartbeat) -> DueOrders:
        self.heartbeats += 1
        orders = self.state.orders.due(self.state.hear(heartbeat))
        return orders._replace(link=self.state.link.share(heartbeat.id)) if heartbeat.viewing else orders

    def may_be_behind(self, heartbeat: Heartbeat) -> bool:
        """Whether the cell's charter may be newer than the one here, having come from another replica."""
        if not (self.database.shared and heartbeat.charter_tag):
            return False
        charter = self.state.orders.charters.get(heartbeat.id)
        return charter is not None and charter.tag != heartbeat.charter_tag

    async def hear_and_catch_up(self, heartbeat: Heartbeat) -> DueOrders:
        orders = self.hear(heartbeat)
        if not self.may_be_behind(heartbeat):
            return orders
        try:
            await asyncio.wait_for(self.state.sync(), self.settings.heartbeat_seconds / 2)
        except (TimeoutError, Unavailable):
            return orders._replace(charter=None)
        return self.state.orders.due(self.roster.cells[heartbeat.id])._replace(link=orders.link)

    async def _sweep(self) -> None:
        self.roster.sweep(now())
        self.state.follow_roster()

    async def _follow_routes(self) -> None:
        if await self.state.route_file.reload():
            self.state.follow_content()
            await self.dispatch.deliver()

    async def _retire(self) -> None:
        if self.state.plans_here and (overdue := self.roster.to_retire(self.settings.retire_seconds, now())):
            log.warning("retiring %s after %g s of silence", ", ".join(overdue), self.settings.retire_seconds)
            await self.state.sync()
            await self.database.run(cells.retire, overdue)
            await self.state.sync()

    async def _sample(self) -> None:
        answering = self.roster.answering()
        used = sum(cell.heartbeat.used for cell in answering)
        live = sum(cell.serves for cell in answering)
        self.series.add(Point(time=time.time(), totals=self.roster.totals(), live_cells=live, used=used))

    async def _expire(self) -> None:
        settings = self.settings
        received_before = time.time() - settings.history_days * 86400
        erased_before = time.time() - 2 * settings.plan_timeout
        if self.state.plans_here:
            await self.database.run(cells.forget_retired)
            while await self.database.run(
                history.expire, received_before, settings.history_rows, erased_before
            ):
                pass


async def _repeat(chore: Callable[[], Awaitable[None]], seconds: float) -> None:
    """Do a chore for ever. A fault that lasts is logged once."""
    last_fault = None
    while True:
        try:
            await chore()
            last_fault = None
        except Exception as error:
            if repr(error) != last_fault:
                log.error("%s", error, exc_info=not isinstance(error, Unavailable))
            last_fault = repr(error)
        await asyncio.sleep(seconds)
