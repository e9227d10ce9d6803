"""When to replan, and seeing a replan through."""

import asyncio
import logging
import time

from cellcache.errors import CellcacheError
from cellcache_services.controller import worker
from cellcache_services.controller.dispatch import Dispatch
from cellcache_services.controller.errors import PlanFailed, Unavailable
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.state import LEASE_HEARTBEATS, State
from cellcache_services.controller.store import control, history, plans
from cellcache_services.controller.store.database import Database

log = logging.getLogger(__name__)

STEP_SECONDS = 0.05
_QUIET_SECONDS = 0.2
"""Cells that join within this of one another get one plan."""
_LONGEST_WAIT_SECONDS = 5
_PATIENT_BEYOND_CELLS = 100
_RETRY_SECONDS = 30


class Replanning:
    """Any replica takes a request for a plan; the one that plans answers it."""

    def __init__(
        self, settings: ControllerSettings, database: Database, state: State, dispatch: Dispatch
    ) -> None:
        self.failures = 0
        self._settings = settings
        self._database = database
        self._state = state
        self._dispatch = dispatch
        self._started = time.time()
        self._retry_at = 0.0
        self._changed_at = 0.0
        self._outdated_since: float | None = None
        self._basis = (-1, -1)
        self._sites = 0

    async def request(self) -> None:
        """Return once a plan begun after this call is in force, at every cell that answers too."""
        await self._dispatch.flush()
        ticket = await self._database.run(control.ask)
        await self._state.sync()
        # A replan may be under way, and its replica may die.
        patience = 2 * self._settings.plan_timeout + 2 * LEASE_HEARTBEATS * self._settings.heartbeat_seconds
        deadline = time.monotonic() + patience + _LONGEST_WAIT_SECONDS
        while self._state.control.answered < ticket:
            if time.monotonic() > deadline:
                raise Unavailable("no replica has made the plan; see their logs")
            await asyncio.sleep(STEP_SECONDS)
        if failure := self._state.control.failure:
            raise PlanFailed(f"the replan failed, and the last plan stays in force: {failure}")
        await self._dispatch.deliver()

    def outdated(self) -> bool:
        """Whether the plan was made for other cells or other settings."""
        state = self._state
        if (basis := (state.plan_version, state.roster.revision)) != self._basis:
            self._basis, self._changed_at = basis, time.monotonic()
            sites, plan = state.roster.sites(), state.issued and state.issued.plan
            self._sites = len(sites)
            wanted = sites, self._settings.strategy, self._settings.planning
            differs = (plan.sites, plan.strategy, plan.options) != wanted if plan else bool(sites)
            self._outdated_since = (self._outdated_since or self._changed_at) if differs else None
        return self._outdated_since is not None

    async def step(self) -> None:
        """Replan if this replica is the one to, and there is a reason."""
        if self._state.plans_here and (reason := self._reason()):
            await self._replan(reason)

    def _reason(self) -> str | None:
        now = time.monotonic()
        if self._state.control.asked > self._state.control.answered:
            return "on request"
        if now < self._retry_at:
            return None
        if self.outdated():
            waited = now - (self._outdated_since or now)
            # Every cell is sent the whole group, so a large pool waits longer for latecomers.
            patience = max(1, self._sites / _PATIENT_BEYOND_CELLS)
            quiet = now - self._changed_at > patience * _QUIET_SECONDS
            ripe = quiet or waited > patience * _LONGEST_WAIT_SECONDS
            return "for a change of cells or settings" if ripe else None
        return "on the timer" if self._timer_ran_out() else None

    def _timer_ran_out(self) -> bool:
        issued, settings = self._state.issued, self._settings
        if issued is None:
            return False
        if issued.plan.requests and time.time() - issued.made > settings.history_days * 86400:
            return True  # its users have expired
        period = min(settings.replan_seconds, issued.plan.replan_seconds or settings.replan_seconds)
        return period > 0 and time.time() - max(issued.made, self._started) > period

    async def _replan(self, reason: str) -> None:
        state = self._state
        await state.sync()
        begun = state.control
        try:
            body = await self._issue()
            await self._database.run(plans.write, state.replica, begun, body)
        except Exception as error:
            expected = isinstance(error, CellcacheError)
            log.error(
                "the replan failed; plan %d stays: %s", state.plan_version, error, exc_info=not expected
            )
            self.failures += 1
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            failure = str(error) if expected else "the controller's log has the cause"
            await self._database.run(control.answer, state.replica, begun.asked, failure)
        else:
            self._retry_at, self._outdated_since, self._basis = 0.0, None, (-1, -1)
            log.info("made plan %d %s", begun.plan_version + 1, reason)
        await state.sync()
        self._dispatch.deliver.start()

    async def _issue(self) -> str:
        roster, settings = self._state.roster, self._settings
        if self._state.issued:
            await self._dispatch.refresh_empty()
        holding = frozenset(cell.id for cell in roster.present() if cell.heartbeat.pieces)
        job = worker.Job(settings.strategy, settings.planning, roster.sites(), holding, settings.history_rows)
        if await self._database.run(history.is_empty):
            # Nothing to solve, and `up` is waiting: a process would take longer to start than the plan.
            inputs = await self._database.run(worker.read_inputs, job)
            return await asyncio.to_thread(worker.issue, job, *inputs)
        return await worker.issue_in_worker(job, self._database.engine.url, settings.plan_timeout)
