"""An operator's preloads: starting, following and cancelling them."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress

from cellcache.errors import CellcacheError
from cellcache.http.keys import Asked
from cellcache_services.controller.calls import CellCalls
from cellcache_services.controller.errors import Conflict, Unavailable
from cellcache_services.controller.locations import Locations
from cellcache_services.controller.pinning import Pinning
from cellcache_services.controller.preload_job import PreloadJob
from cellcache_services.controller.state import State
from cellcache_services.controller.store import preloads
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.views import PreloadView

log = logging.getLogger(__name__)

MAX_PATHS = 10_000
"""In one request."""
MAX_RUNNING = 8
_PROGRESS_SECONDS = 0.25


class Preloading:
    """The preloads that this replica runs."""

    def __init__(
        self, database: Database, state: State, calls: CellCalls, locations: Locations, pinning: Pinning
    ) -> None:
        self._database = database
        self._state = state
        self._calls = calls
        self._locations = locations
        self._pinning = pinning
        self._running: dict[str, asyncio.Task[None]] = {}
        self._starting = asyncio.Lock()

    async def start(self, locations: Sequence[str], cells: Sequence[str], pin: bool = False) -> PreloadView:
        """Begin a preload. The view returned follows its progress."""
        named = [self._locations.read(location) for location in locations]
        groups = self._groups(cells)
        async with self._starting:
            if len(self._running) >= MAX_RUNNING:
                raise Conflict(f"{MAX_RUNNING} preloads are running, which is the limit; wait or cancel one")
            job = PreloadView(id=secrets.token_hex(8))
            await self._database.run(preloads.add, job, time.time())
            self._running[job.id] = asyncio.create_task(
                self._follow(job, named, groups, cells if pin else None)
            )
        return job

    async def wait(self, job_id: str) -> None:
        if task := self._running.get(job_id):
            await asyncio.wait([task])

    async def stop(self) -> None:
        for task in self._running.values():
            task.cancel()
        await asyncio.gather(*self._running.values(), return_exceptions=True)

    def _groups(self, cells: Sequence[str]) -> list[tuple[str, ...]]:
        planned = self._state.issued.plan.groups if self._state.issued else ()
        wanted = set(cells)
        if unknown := wanted.difference(*planned):
            raise CellcacheError(f"cells: {min(unknown)} is not in the plan; `cellcache status` lists them")
        groups = [group for group in planned if not wanted or not wanted.isdisjoint(group)]
        if not (groups := [group for group in groups if any(map(self._state.roster.serves, group))]):
            raise Conflict("no cell is live to preload into; start one with `cellcache serve cell`")
        return groups

    async def _follow(
        self,
        job: PreloadView,
        named: list[Asked],
        groups: list[tuple[str, ...]],
        pin_in: Sequence[str] | None,
    ) -> None:
        """Store the progress until the work ends, or until someone removes the job."""
        doing = PreloadJob(job, groups, self._state, self._calls, self._locations, self._pinning)
        work = asyncio.create_task(doing.load(named) if pin_in is None else doing.pin(named, pin_in))
        try:
            while not (await asyncio.wait([work], timeout=_PROGRESS_SECONDS))[0] and await self._store(job):
                pass
            if work.done():
                work.result()
                job.state = "failed" if job.failed else "done"
        except Exception:
            log.exception("preload %s failed", job.id)
        finally:
            work.cancel()
            await asyncio.wait([work])  # it takes back a pin that it has not finished
            job.state = "interrupted" if job.state == "running" else job.state
            await self._store(job)
            del self._running[job.id]

    async def _store(self, job: PreloadView) -> bool:
        with suppress(Unavailable):
            return await self._database.run(preloads.write, job.model_copy(deep=True), time.time())
        return True
