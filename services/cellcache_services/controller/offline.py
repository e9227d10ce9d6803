"""Which titles would play with the origin away: those whose every block a group's live cells can read."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

from cellcache.messages import MAX_BATCH, HeldObject
from cellcache.placement.placements import placement_named
from cellcache.sizes import block_count
from cellcache_services.controller.calls import CallFailed, CellCalls, through_group
from cellcache_services.controller.locations import Locations
from cellcache_services.controller.roster import Cell
from cellcache_services.controller.state import State
from cellcache_services.controller.store.pins import Pin
from cellcache_services.controller.views import OfflineTitle

MAX_OBJECTS = 20_000
"""Looked at in one group, besides those that are pinned."""


class GroupSurvey:
    """Asks the cells of one group what they hold."""

    def __init__(self, group: Sequence[str], state: State, calls: CellCalls, locations: Locations) -> None:
        self._group = group
        self._state = state
        self._calls = calls
        self._locations = locations
        self._whole: dict[str, HeldObject | None] = {}
        self._listed: dict[str, list[str] | None] = {}

    async def titles(self) -> list[OfflineTitle]:
        found, parts = [], set[str]()
        for pin in [pin for pin in self._state.pins.values() if pin.holds_in(self._group)]:
            if await self.is_whole(pin):
                found.append(self._title(pin.path, self._keys(pin.objects), pinned=True))
                parts.update(self._keys(pin.objects))
        self._whole.clear()
        candidates = list(await self._ask(None))
        await self._look_up(candidates)
        streams = {
            key: keys for key in candidates if key not in parts and (keys := await self._objects_of(key))
        }
        # A rendition is a title of its own only where the rest of its stream is missing.
        parts.update(part for key, keys in streams.items() for part in keys if part != key)
        return found + [
            self._title(key, keys, pinned=False) for key, keys in streams.items() if key not in parts
        ]

    async def is_whole(self, pin: Pin) -> bool:
        return await self._look_up(self._keys(pin.objects))

    async def _objects_of(self, key: str) -> list[str] | None:
        """A title's keys, if all of it is here."""
        keys, new = {key: None}, [key]
        while new:
            if len(self._whole) + len(new) > MAX_OBJECTS or not await self._look_up(new):
                return None
            listed: list[str] = []
            for playlist in [each for each in new if (held := self._whole[each]) and held.playlist]:
                if (references := await self._references(playlist)) is None:
                    return None
                listed += references
            new = [each for each in dict.fromkeys(listed) if each not in keys]
            keys |= dict.fromkeys(new)
        return list(keys)

    async def _references(self, playlist: str) -> list[str] | None:
        if playlist not in self._listed:
            self._listed[playlist] = None
            with suppress(CallFailed, ValueError):
                call = partial(self._calls.listed, key=playlist)
                references = await through_group(self._state.roster, self._group, 0, call)
                self._listed[playlist] = [self._locations.listed(playlist, each).key for each in references]
        return self._listed[playlist]

    async def _look_up(self, keys: list[str]) -> bool:
        """Whether all of these are whole."""
        unknown = [key for key in keys if key not in self._whole]
        for start in range(0, len(unknown), MAX_BATCH):
            held = await self._ask(batch := unknown[start : start + MAX_BATCH])
            self._whole |= {key: self._readable(held[key]) for key in batch}
        return all(self._whole[key] for key in keys)

    async def _ask(self, keys: list[str] | None) -> dict[str, list[HeldObject]]:
        """What each live cell holds of these objects; with None, of its titles."""
        held = defaultdict(list)

        async def ask(cell: Cell) -> None:
            for each in (await self._calls.inventory(cell, keys)).objects:
                held[each.key].append(each)

        cells = filter(None, map(self._state.roster.cells.get, self._group))
        await self._calls.each([cell for cell in cells if cell.answers], ask)
        return held

    def _readable(self, held: list[HeldObject]) -> HeldObject | None:
        """A version with enough pieces of every block. Only a pool's stripes are made to lose cells."""
        rules = self._state.issued.plan.rules if self._state.issued else None
        may_lose = rules.survive if rules and placement_named(rules.placement).adaptive else 0
        for version in held:
            pieces = Counter(
                block for each in held if each.version == version.version for block in each.blocks
            )
            readable = {index for (index, width), count in pieces.items() if count >= width - may_lose}
            if len(readable) >= block_count(version.size):
                return version
        return None

    def _keys(self, targets: Iterable[str]) -> list[str]:
        keys = []
        for target in targets:
            try:
                keys.append(self._locations.read(target).key)
            except ValueError:  # no route leads to it any more, so no cell has this key
                keys.append(target)
        return keys

    def _title(self, path: str, keys: list[str], pinned: bool) -> OfflineTitle:
        size = sum(held.size for key in keys if (held := self._whole[key]))
        return OfflineTitle(path=path, objects=len(keys), bytes=size, pinned=pinned, cells=list(self._group))


async def offline_titles(state: State, calls: CellCalls, locations: Locations) -> list[OfflineTitle]:
    """Pinned titles first."""
    titles: dict[str, OfflineTitle] = {}
    for group in state.issued.plan.groups if state.issued else ():
        for title in await GroupSurvey(group, state, calls, locations).titles():
            if titles.setdefault(title.path, title) is not title:
                titles[title.path].cells += title.cells
    return sorted(titles.values(), key=lambda title: (not title.pinned, title.path))
