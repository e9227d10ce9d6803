"""One preload's work: having each group fetch each object, following playlists, and pinning."""

import asyncio
from collections.abc import Sequence
from functools import partial

from cellcache.http.advice import explain
from cellcache.http.keys import Asked
from cellcache.http.kinds import names_playlist
from cellcache.messages import MAX_TARGET
from cellcache.playlists import PlaylistError, listed_in
from cellcache_services.controller.calls import CallFailed, CellCalls, through_group
from cellcache_services.controller.locations import Locations
from cellcache_services.controller.offline import GroupSurvey
from cellcache_services.controller.pinning import Pinning
from cellcache_services.controller.state import State
from cellcache_services.controller.store.pins import Pin
from cellcache_services.controller.views import PreloadFailure, PreloadView

MAX_OBJECTS = 100_000
"""In one preload, with its playlists expanded."""
_AT_ONCE = 4
"""Fetches of one preload, so that viewers keep most of the backhaul."""
_FAILURES_LISTED = 20


class PreloadJob:
    """Works in rounds: fetch what is known, then read the playlists among it to learn of more."""

    def __init__(
        self,
        view: PreloadView,
        groups: Sequence[Sequence[str]],
        state: State,
        calls: CellCalls,
        locations: Locations,
        pinning: Pinning,
    ) -> None:
        self._view = view
        self._groups = groups
        self._state = state
        self._calls = calls
        self._locations = locations
        self._pinning = pinning
        self._variables: dict[str, dict[str, str]] = {}
        """By target, those of the playlist that named it."""

    async def load(self, named: Sequence[Asked]) -> None:
        await self._rounds({asked.target: 0 for asked in named}, None)

    async def pin(self, named: Sequence[Asked], cells: Sequence[str]) -> None:
        """Pin each title before fetching it, so that a full cache cannot turn it away. All of it, or none."""
        for asked in named:
            earlier, failures = self._state.pins.get(asked.key), self._view.failed
            pin = Pin(path=asked.key, objects={asked.target: 0}, cells=list(cells))
            whole = False
            try:
                await self._rounds(pin.objects, pin)
                whole = self._view.failed == failures and await self._is_stored(pin)
            finally:
                await self._pinning.replace(pin.path, pin if whole else earlier)
            self._view.pinned += [pin.path] * whole

    async def _is_stored(self, pin: Pin) -> bool:
        """A cell serves what it cannot store, as on a full disk, so ask the cells what they hold."""
        await self._pinning.settle()
        for group in self._groups:
            if not await GroupSurvey(group, self._state, self._calls, self._locations).is_whole(pin):
                self._fail(pin.path, f"{group[0]}'s group could not keep all of it; see its logs", extra=True)
                return False
        return True

    async def _rounds(self, sizes: dict[str, int], pin: Pin | None) -> None:
        """`sizes` has the targets to begin with, and gains every object that is found."""
        new, failures = list(sizes), self._view.failed
        while new and not (pin and self._view.failed > failures):
            self._view.objects += len(new)
            self._view.total += len(new) * len(self._groups)
            if pin:
                earlier = self._state.pins.get(pin.path)
                objects = sizes | (earlier.objects if earlier else {})  # what was pinned stays so meanwhile
                await self._pinning.replace(pin.path, pin.model_copy(update={"objects": objects}))
            playlists = await self._fetch(new, sizes, pin)
            new = []
            for playlist in playlists:
                listed = [target for target in await self._listed_in(playlist) if target not in sizes]
                if self._view.objects + len(new) + len(listed) > MAX_OBJECTS:
                    self._fail(playlist, f"it would take the preload past {MAX_OBJECTS} objects", extra=True)
                    continue
                sizes |= dict.fromkeys(listed, 0)
                new += listed

    async def _fetch(self, targets: list[str], sizes: dict[str, int], pin: Pin | None) -> list[str]:
        """Returns the playlists among them."""
        view, playlists = self._view, dict[str, None]()
        fetches = ((turn, target, group) for turn, target in enumerate(targets) for group in self._groups)
        room = self._pinning.room(pin, self._groups) - sum(sizes.values()) if pin else 0

        async def fetch_some() -> None:
            nonlocal room
            for turn, target, group in fetches:
                try:
                    call = partial(self._calls.preload, path=target)
                    fetched = await through_group(self._state.roster, group, turn, call)
                except CallFailed as error:
                    self._fail(target, str(error))
                    continue
                view.origin_bytes += fetched.origin_bytes
                if fetched.status >= 300:
                    self._fail(target, f"status {fetched.status}")
                    continue
                if fetched.playlist or names_playlist(target):
                    playlists[target] = None
                if fetched.not_stored:
                    self._fail(target, f"it cannot be stored: {explain(fetched.not_stored)}")
                    continue
                room, sizes[target] = room + sizes[target] - fetched.size, fetched.size
                if pin and room < 0:
                    fetches.close()
                    self._fail(target, "the pinned titles would not fit; unpin one, or raise --capacity")
                elif pin and fetched.needs_origin:
                    self._fail(target, f"it would not be served in an outage: {fetched.needs_origin}")
                else:
                    view.done += 1
                    view.bytes += fetched.size

        await asyncio.gather(*(fetch_some() for _ in range(_AT_ONCE)))
        return list(playlists)

    async def _listed_in(self, playlist: str) -> list[str]:
        cells = [cell for group in self._groups for cell in group]
        variables = dict(self._variables.get(playlist, {}))
        try:
            call = partial(self._calls.content, target=playlist)
            body = await through_group(self._state.roster, cells, 0, call)
            references = await asyncio.to_thread(listed_in, playlist, body, MAX_OBJECTS, variables)
        except (CallFailed, PlaylistError) as error:
            self._fail(playlist, str(error), extra=True)
            return []
        targets = []
        for reference in references:
            try:
                targets.append(self._locations.listed(playlist, reference).target)
            except ValueError as error:
                self._fail(reference, str(error), extra=True)
        self._variables |= dict.fromkeys(targets, variables) if variables else {}
        return list(dict.fromkeys(targets))

    def _fail(self, path: str, reason: str, extra: bool = False) -> None:
        """`extra`: it is not one of the fetches that were counted in the total."""
        self._view.failed += 1
        self._view.total += extra
        if len(self._view.failures) < _FAILURES_LISTED:
            self._view.failures.append(PreloadFailure(path=path[:MAX_TARGET], reason=reason))
