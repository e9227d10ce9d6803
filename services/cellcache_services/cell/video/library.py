"""Learns titles: parses playlists, fetches those that are lacking, and asks what the group holds."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_128_digest

from cellcache import playlists
from cellcache.http.keys import Asked
from cellcache.playlists import Playlist, PlaylistError
from cellcache.sizes import BLOCK_SIZE, KIB, MIB
from cellcache.viewing.titles import Keys, Stream, Title, Titles
from cellcache_services.cell.tasks import Background
from cellcache_services.cell.video.cache import Cache

_PARSED_BYTES = 2 * MIB
"""Of playlists kept parsed, which takes about twenty times that."""
_BYTES_A_SEGMENT = 20
_PARSED_INLINE = 8 * KIB
_ENDLESS_SECONDS = 60
_RETRY_SECONDS = 30
_HELD_SECONDS, _MISSING_SECONDS = 10, 1
"""How long an answer about a segment holds. One that is missing may be arriving."""
_LARGEST_PROBE = 2000


class _Parsed(NamedTuple):
    playlist: Playlist
    listing: Playlist
    keys: Keys
    at: float

    @property
    def size(self) -> int:
        return len(self.playlist.body) + _BYTES_A_SEGMENT * len(self.keys) + KIB


class Library:
    def __init__(self, titles: Titles, cache: Cache, background: Background) -> None:
        self._background = background
        self._titles = titles
        self._cache = cache
        self._parsed: OrderedDict[tuple[str, bytes], _Parsed] = OrderedDict()
        self._parsed_bytes = 0
        self._parsing = asyncio.Lock()
        self._tried: OrderedDict[str, tuple[float, asyncio.Task[None]]] = OrderedDict()

    async def learn(self, asked: Asked, body: bytes) -> tuple[Playlist, Title]:
        """Raises `PlaylistError`."""
        name = asked.target, xxh3_128_digest(body)
        parsed = self._recall(name)
        if parsed is None and len(body) < _PARSED_INLINE and body.startswith(b"#"):
            parsed = self._remember(name, self._parse(asked.target, body))
        elif parsed is None:  # A small MPD can stand for a hundred thousand segments.
            async with self._parsing:
                parsed = self._recall(name) or self._remember(
                    name, await asyncio.to_thread(self._parse, asked.target, body)
                )
        return parsed.playlist, self._titles.learn(asked.key, parsed.listing, parsed.keys)

    def fetch(self, asked: Asked, headers: Mapping[str, str]) -> asyncio.Task[None]:
        """Learn a playlist that no player has asked this cell for.

        One that was tried lately is not tried again.
        """
        now = time.monotonic()
        while self._tried and now - next(iter(self._tried.values()))[0] > _RETRY_SECONDS:
            self._tried.popitem(last=False)
        if asked.key not in self._tried:
            self._tried[asked.key] = now, self._background.start(self._fetch(asked, headers))
        return self._tried[asked.key][1]

    def complete(self, title: Title, headers: Mapping[str, str]) -> list[asyncio.Task[None]]:
        """Fetch the media playlists that the title's ladders lack."""
        if title.live:  # Nothing that is still to come can be held.
            return []
        urls = [
            each.rendition.url
            for ladder in title.ladders.values()
            for each in ladder.streams
            if not each.track
        ]
        return [self.fetch(asked, headers) for url in urls if url and (asked := self._cache.ask(url))]

    async def probe(self, wanted: Iterable[tuple[Stream, Iterable[int]]]) -> None:
        """Ask the group about these segments, by number, unless it answered a moment ago."""
        now = time.monotonic()
        asking: dict[tuple[Stream, int], tuple[str, int]] = {}
        for stream, numbers in wanted:
            for number in numbers:
                was_held, learned = stream.held.get(number, (False, -_HELD_SECONDS))
                if now - learned >= (_HELD_SECONDS if was_held else _MISSING_SECONDS) and stream.track:
                    index = number - stream.track.first
                    if (key := stream.keys[index]) and len(asking) < _LARGEST_PROBE:
                        asking[stream, number] = key, (stream.track.segments[index].start or 0) // BLOCK_SIZE
        if asking:
            for (stream, number), held in zip(
                asking, await self._cache.holds(list(asking.values())), strict=True
            ):
                stream.held[number] = not stream.missing([number]) if held is None else held, now

    async def _fetch(self, asked: Asked, headers: Mapping[str, str]) -> None:
        if (body := await self._cache.read(asked, headers)) is not None:
            with suppress(PlaylistError):
                await self.learn(asked, body)

    def _parse(self, target: str, body: bytes) -> _Parsed:
        playlist = playlists.parse(target, body, now=time.time())
        # Players follow the URLs as the cell leads them, so those are the ones to know.
        led = playlists.rewrite(playlist, locate=partial(self._cache.locate, playlist=target))
        listing = playlist if led is body else playlists.parse(target, led, now=time.time())
        tracks = filter(None, [listing.track, *(rendition.track for rendition in listing.renditions)])
        urls = {segment.url for track in tracks for segment in track.segments}
        urls |= {rendition.url for rendition in listing.renditions if rendition.url}
        keys = {url: asked.key for url in urls if (asked := self._cache.ask(url))}
        return _Parsed(playlist, listing, keys, time.monotonic())

    def _recall(self, name: tuple[str, bytes]) -> _Parsed | None:
        parsed = self._parsed.get(name)
        if parsed is None or (parsed.playlist.endless and time.monotonic() - parsed.at > _ENDLESS_SECONDS):
            return None
        self._parsed.move_to_end(name)
        return parsed

    def _remember(self, name: tuple[str, bytes], parsed: _Parsed) -> _Parsed:
        self._parsed_bytes += parsed.size - (self._parsed.pop(name).size if name in self._parsed else 0)
        self._parsed[name] = parsed
        while self._parsed_bytes > _PARSED_BYTES and len(self._parsed) > 1:
            self._parsed_bytes -= self._parsed.popitem(last=False)[1].size
        return parsed
