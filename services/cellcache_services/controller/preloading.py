"""An operator's preloads: expanding playlists, and having each group fetch each object."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar
from urllib.parse import urljoin, urlsplit

from cellcache.errors import CellcacheError
from cellcache.messages import MAX_TARGET
from cellcache.playlists import PlaylistError, is_playlist, listed_in
from cellcache_services.controller.calls import CallFailed, CellCalls
from cellcache_services.controller.errors import Conflict, Unavailable
from cellcache_services.controller.locations import Locations
from cellcache_services.controller.roster import Cell
from cellcache_services.controller.state import State
from cellcache_services.controller.store import preloads
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.views import PreloadFailure, PreloadView

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_PATHS = 10_000
"""In one request."""
MAX_OBJECTS = 100_000
"""In one preload, with its playlists expanded."""
MAX_RUNNING = 8
_AT_ONCE = 4
"""Fetches of one preload, so that viewers keep most of the backhaul."""
_TRIES = 3
_FAILURES_LISTED = 20
_PROGRESS_SECONDS = 0.25


class Preloading:
    """The preloads that this replica runs."""

    def __init__(self, database: Database, state: State, calls: CellCalls, locations: Locations) -> None:
        self._database = database
        self._state = state
        self._calls = calls
        self._locations = locations
        self._running: dict[str, asyncio.Task[None]] = {}
        self._starting = asyncio.Lock()

    async def start(self, locations: Sequence[str], cells: Sequence[str]) -> PreloadView:
        """Begin a preload. The view returned follows its progress."""
        targets = [self._locations.read(location).target for location in locations]
        groups = self._groups(cells)
        async with self._starting:
            if len(self._running) >= MAX_RUNNING:
                raise Conflict(f"{MAX_RUNNING} preloads are running, which is the limit; wait or cancel one")
            job = PreloadView(id=secrets.token_hex(8))
            await self._database.run(preloads.add, job, time.time())
            self._running[job.id] = asyncio.create_task(self._follow(job, targets, groups))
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

    async def _follow(self, job: PreloadView, targets: list[str], groups: list[tuple[str, ...]]) -> None:
        """Store the progress until the work ends, or until someone removes the job."""
        work = asyncio.create_task(self._work(job, targets, groups))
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
            job.state = "interrupted" if job.state == "running" else job.state
            await self._store(job)
            del self._running[job.id]

    async def _store(self, job: PreloadView) -> bool:
        with suppress(Unavailable):
            return await self._database.run(preloads.write, job.model_copy(deep=True), time.time())
        return True

    async def _work(self, job: PreloadView, targets: list[str], groups: list[tuple[str, ...]]) -> None:
        objects = await self._expand(job, targets, [cell for group in groups for cell in group])
        job.total = len(objects) * len(groups) + job.failed
        fetches = ((turn, target, group) for turn, target in enumerate(objects) for group in groups)

        async def fetch_some() -> None:
            for turn, target, group in fetches:
                try:
                    fetched = await self._through(group, turn, self._calls.preload, target)
                except CallFailed as error:
                    _fail(job, target, str(error))
                    continue
                job.origin_bytes += fetched.origin_bytes
                if fetched.status >= 300:
                    _fail(job, target, f"status {fetched.status}")
                else:
                    job.done += 1
                    job.bytes += fetched.size

        await asyncio.gather(*(fetch_some() for _ in range(_AT_ONCE)))

    async def _expand(self, job: PreloadView, targets: list[str], cells: Sequence[str]) -> list[str]:
        """The targets, and all that the playlists among them list, each once."""
        objects, unreadable = dict.fromkeys(targets), set()
        playlists = [target for target in objects if is_playlist(target)]
        for playlist in playlists:  # grows as a master playlist names others
            try:
                text = await self._through(cells, 0, self._calls.content, playlist)
                references = await asyncio.to_thread(listed_in, playlist, text, MAX_OBJECTS)
                listed = [t for t in self._resolve(job, playlist, references) if t not in objects]
                if len(objects) + len(listed) > MAX_OBJECTS:
                    raise PlaylistError(f"it would take the preload past {MAX_OBJECTS} objects")
            except (CallFailed, PlaylistError) as error:
                _fail(job, playlist, str(error))
                unreadable.add(playlist)
                continue
            objects |= dict.fromkeys(listed)
            playlists += filter(is_playlist, listed)
            job.objects = len(objects)
        job.objects = len(objects)
        return [target for target in objects if target not in unreadable]

    def _resolve(self, job: PreloadView, playlist: str, references: Iterable[str]) -> list[str]:
        targets = []
        for reference in references:
            try:
                if not urlsplit(reference).netloc:
                    targets.append(self._locations.read(urljoin(playlist, reference)).target)
                elif self._locations.is_ours(reference):
                    targets.append(self._locations.read(urljoin("http://", reference)).target)
                else:
                    _fail(job, reference, "it is on another host than the origin")
            except ValueError as error:
                _fail(job, reference, str(error))
        return list(dict.fromkeys(targets))

    async def _through(
        self, cells: Sequence[str], turn: int, call: Callable[[Cell, str], Awaitable[T]], target: str
    ) -> T:
        """Make a call through one of these cells, taking turns, and through another if that one fails."""
        live = [cell for cell in cells if self._state.roster.serves(cell)]
        failure = CallFailed(f"no cell of {cells[0]}'s group is live")
        for attempt in range(min(_TRIES, len(live))):
            try:
                return await call(self._state.roster.cells[live[(turn + attempt) % len(live)]], target)
            except CallFailed as error:
                failure = error
        raise failure


def _fail(job: PreloadView, path: str, reason: str) -> None:
    job.failed += 1
    if len(job.failures) < _FAILURES_LISTED:
        job.failures.append(PreloadFailure(path=path[:MAX_TARGET], reason=reason))
