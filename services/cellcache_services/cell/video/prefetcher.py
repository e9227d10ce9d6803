"""Uses room on the link: first for each playback's next segment, then for favourites' better renditions."""

import asyncio
import time
from collections.abc import Mapping

from cellcache.sizes import BLOCK_SIZE
from cellcache.viewing.guide import Guide
from cellcache.viewing.titles import AHEAD, Stream, Title
from cellcache.viewing.urgency import Need, Urgency
from cellcache_services.cell.backhaul.scheduler import Scheduler
from cellcache_services.cell.tasks import Background
from cellcache_services.cell.video.cache import Cache
from cellcache_services.cell.video.library import Library

_AT_ONCE = 4
_MOST_BLOCKS = 16
_FAVOURITE = 3
"""Playbacks held back, within `_FAVOURITE_SECONDS`, that earn a title a better rendition."""
_FAVOURITE_SECONDS = 86_400
_REST_SECONDS = 1
_CALM_SECONDS = 3


class Prefetcher:
    def __init__(
        self, guide: Guide, library: Library, scheduler: Scheduler, cache: Cache, background: Background
    ) -> None:
        self.segments = 0
        """Fetched ahead of a playback."""
        self.improvements = 0
        """Fetched for a better rendition."""
        self._guide = guide
        self._library = library
        self._scheduler = scheduler
        self._cache = cache
        self._background = background
        self._last_used = 0.0
        self._loading: set[tuple[Stream, int]] = set()

    async def look_ahead(self) -> None:
        """Start on the next segments that the group lacks, as far as there is room."""
        guide = self._guide
        if not self._has_room() or guide.viewers_load() >= 0.25:
            self._last_used = time.monotonic()
        due = [
            (playback, stream, number)
            for playback in guide.active
            if "authorization" not in playback.headers
            for stream, number in playback.upcoming.items()
            if number in stream.numbers(number, 1) and guide.may_prefetch(playback, stream)
        ]
        if not due or not self._has_room():
            return
        await self._library.probe((stream, [number]) for _, stream, number in due)
        room = _AT_ONCE if guide.share.capacity is None else 1
        for playback, stream, number in due:
            if playback.upcoming.get(stream) != number:
                continue
            if stream.missing([number]) and (stream, number) not in self._loading:
                if len(self._loading) >= room:
                    continue
                self._loading.add((stream, number))
                self._background.start(self._prefetch(stream, number, playback.headers))
            del playback.upcoming[stream]

    async def improve(self) -> None:
        """Fetch the next better rendition of one favourite, as far into it as its viewers have got."""
        await asyncio.sleep(_REST_SECONDS)
        recently = time.monotonic() - _FAVOURITE_SECONDS
        wanted = {
            title: sum(at > recently for at in title.short_of)
            for title in self._guide.titles.recent()
            if title.short_of
        }
        title = max(wanted, key=wanted.__getitem__, default=None)
        if title is None or wanted[title] < _FAVOURITE or not self._is_idle():
            return
        title.short_of = []  # It must be held back again to earn the rendition after this one.
        if (stream := await self._better(title)) is None:
            return
        for number in stream.numbers(count=title.reached + AHEAD):
            await self._library.probe([(stream, stream.numbers(number, 1))])
            if stream.missing([number]):
                while not self._is_idle():
                    await asyncio.sleep(_REST_SECONDS / 4)
                if not await self._load(stream, number, {}, Urgency.PRELOAD) or await self._was_turned_away(
                    stream, number - 2
                ):
                    return
                self.improvements += 1

    async def _better(self, title: Title) -> Stream | None:
        """The rendition above the best that is held, on the ladder of which most is held."""
        if title.live or not title.ladders:
            return None
        await asyncio.gather(*self._library.complete(title, {}))
        watched = {
            stream: stream.numbers(count=max(1, title.reached))
            for ladder in title.ladders.values()
            for stream in ladder.streams
        }
        watched = {stream: numbers[:: max(1, len(numbers) // AHEAD)] for stream, numbers in watched.items()}
        await self._library.probe(watched.items())
        held = [stream for stream, numbers in watched.items() if stream.missing(numbers) < len(numbers) / 4]
        best = max(held, key=lambda stream: stream.rendition.bitrate, default=None)
        if best is None or best.ladder is None:
            return None
        return next(iter(best.ladder.streams[best.rung + 1 :]), None)

    async def _was_turned_away(self, stream: Stream, number: int) -> bool:
        """A full pool does not keep what nobody has asked for, and fetching more of it would be a waste."""
        if number not in stream.numbers(number, 1):
            return False
        for _ in range(3):
            stream.held.pop(number, None)
            await self._library.probe([(stream, stream.numbers(number, 1))])
            if not stream.missing([number]):
                return False
            await asyncio.sleep(_REST_SECONDS)
        return True

    def _has_room(self) -> bool:
        """A link of unknown capacity has room only while this cell is fetching nothing for a viewer."""
        stalling, viewer, *_ = self._scheduler.meter.fills(time.monotonic())
        if self._guide.share.capacity is None:
            return not stalling and not viewer
        return not stalling and self._guide.viewers_load() < 0.5

    def _is_idle(self) -> bool:
        """For some seconds by now: players fetch in bursts, and a pause between two is no spare capacity."""
        return not self._loading and time.monotonic() - self._last_used > _CALM_SECONDS

    async def _prefetch(self, stream: Stream, number: int, headers: Mapping[str, str]) -> None:
        try:
            self.segments += await self._load(stream, number, headers, Urgency.PREFETCH)
        finally:
            self._loading.discard((stream, number))

    async def _load(self, stream: Stream, number: int, headers: Mapping[str, str], urgency: Urgency) -> bool:
        if stream.track is None or number not in stream.numbers(number, 1):
            return False
        segment = stream.track.segments[number - stream.track.first]
        if (asked := self._cache.ask(segment.url)) is None:
            return False
        blocks = range(_MOST_BLOCKS)
        if segment.start is not None:
            length = segment.length or int(stream.rendition.bitrate * segment.seconds / 8) or 1
            blocks = range(segment.start // BLOCK_SIZE, (segment.start + length - 1) // BLOCK_SIZE + 1)[
                :_MOST_BLOCKS
            ]
        self._scheduler.add_need(asked.target, need := Need(urgency, stream.rendition.bitrate))
        try:
            return await self._cache.load(asked, headers, blocks)
        finally:
            self._scheduler.drop_need(asked.target, need)
