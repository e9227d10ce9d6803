"""One modelled playback over HTTP. It fetches the picture only, where sound comes apart."""

import asyncio
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import aiohttp
from yarl import URL

from cellcache import playlists
from cellcache.playlists import Playlist, PlaylistError, Rendition, Segment, Track
from cellcache_loadgen.viewers.adaptation import PlayerModel, Screen, Throughput, should_abandon
from cellcache_loadgen.viewers.steering import Pathways

T = TypeVar("T")

_LIVE_SEGMENTS_BEHIND = 3
_RETRY_SECONDS = 1
_CHECK_SECONDS = 0.1


class Fetch(NamedTuple):
    """One request of a player."""

    url: str
    began: float
    """Seconds since the audience's start."""
    first_byte: float | None
    """Seconds until the response began, if it did."""
    seconds: float
    size: int
    error: str | None


@dataclass
class Outcome:
    """What one viewer saw."""

    url: str
    startup_seconds: float | None = None
    """None if the picture never came."""
    stalls: int = 0
    stalled_seconds: float = 0
    """For a viewer whose picture never came, the whole wait."""
    bitrates: list[int] = field(default_factory=list)
    """Of each segment received."""
    offered: list[int] = field(default_factory=list)
    failure: str | None = None
    """Why the playback ended early."""
    fetches: list[Fetch] = field(default_factory=list)

    @property
    def smooth(self) -> bool:
        return self.startup_seconds is not None and not self.stalls and self.failure is None

    @property
    def switches(self) -> int:
        return sum(one != other for one, other in pairwise(self.bitrates))


class _Failed(Exception):
    """A request got no whole, successful response."""


class _Abandoned(Exception):
    def __init__(self, rate: float) -> None:
        self.rate = rate


class Player:
    """Cancelling `play` ends the playback, and leaves its outcome complete."""

    def __init__(
        self, url: str, model: PlayerModel, epoch: float, trust: ssl.SSLContext | None = None
    ) -> None:
        self.outcome = Outcome(url)
        self.screen = Screen()
        self._model = model
        self._epoch = epoch
        self._trust = trust
        self._throughput = Throughput(model)
        self._pathways: Pathways | None = None
        self._tracks: dict[str, Track] = {}
        self._initialized: set[str] = set()
        self._received = 0

    async def play(self) -> None:
        began, outcome, screen = time.monotonic(), self.outcome, self.screen
        timeout = aiohttp.ClientTimeout(
            connect=self._model.silent_seconds, sock_read=self._model.silent_seconds
        )
        connector = aiohttp.TCPConnector(ssl=self._trust or True)
        try:
            async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._session:
                top = await self._retrying(lambda: self._playlist(outcome.url))
                self._pathways = pathways = Pathways(top)
                steering = asyncio.create_task(self._steer(pathways))
                try:
                    await self._run(top)
                finally:
                    steering.cancel()
        except (_Failed, PlaylistError) as fault:
            outcome.failure = str(fault)
        finally:
            screen.stop(now := time.monotonic())
            outcome.startup_seconds = None if screen.started is None else screen.started - began
            outcome.stalls = screen.stalls
            outcome.stalled_seconds = now - began if screen.started is None else screen.stalled_seconds

    async def _run(self, top: Playlist) -> None:
        ladder = next(iter(top.ladders().values()), None) or list(top.renditions[:1])
        ladder = ladder or [Rendition("", 0, 0, None, top.target)]
        bitrates = self.outcome.offered = [rendition.bitrate for rendition in ladder]
        if top.endless:
            raise PlaylistError("the modelled player needs a live MPD to have a SegmentTimeline")
        number: int | None = None
        at_most: float | None = None
        while len(self.outcome.bitrates) != self._model.segments:
            rung = self._throughput.choose(bitrates, at_most)
            found = await self._find(top, ladder[rung], number)
            if found is None:
                return
            number, segment = found
            full = self.screen.buffered(time.monotonic()) + segment.seconds - self._model.buffer_seconds
            await asyncio.sleep(min(full, self.screen.buffered(time.monotonic()) / 2))
            try:
                await self._segment(ladder[rung], segment, may_abandon=rung > 0)
            except _Abandoned as abandoned:
                at_most = min(abandoned.rate, bitrates[rung] - 1)
                continue
            self.screen.add(segment.seconds, time.monotonic())
            self.outcome.bitrates.append(bitrates[rung])
            number, at_most = number + 1, None

    async def _find(
        self, top: Playlist, rendition: Rendition, number: int | None
    ) -> tuple[int, Segment] | None:
        """The segment with this number, or the one to start on.

        A live playlist is reloaded until it has it.
        """
        track = self._tracks.get(rendition.name) or rendition.track
        waits = False
        while True:
            if track is not None:
                self._tracks[rendition.name], end = track, track.first + len(track.segments)
                if number is None:
                    number = max(track.first, end - _LIVE_SEGMENTS_BEHIND) if track.live else track.first
                if (number := max(number, track.first)) < end:
                    return number, track.segments[number - track.first]
                if not track.live:
                    return None
                if waits:
                    await asyncio.sleep(max(0.5, track.segments[-1].seconds / 2 if track.segments else 0))
            playlist = await self._retrying(lambda: self._playlist(rendition.url or top.target))
            again = (each.track for each in playlist.renditions if each.name == rendition.name)
            if (track := playlist.track or next(again, None)) is None:
                raise PlaylistError(f"{playlist.target} lists no segments for the rendition being played")
            waits = True

    async def _segment(self, rendition: Rendition, segment: Segment, may_abandon: bool) -> None:
        for url in self._tracks[rendition.name].initialization:
            if url not in self._initialized:
                await self._retrying(partial(self._get, url))
                self._initialized.add(url)
        size = segment.length or rendition.bitrate * segment.seconds / 8
        headers = (
            {}
            if segment.start is None
            else {"range": f"bytes={segment.start}-{segment.start + int(size) - 1}"}
        )

        async def attempt() -> None:
            began = time.monotonic()
            self._received = 0
            download = asyncio.create_task(self._get(segment.url, headers, keep=False))
            try:
                while not (await asyncio.wait([download], timeout=_CHECK_SECONDS))[0]:
                    elapsed, buffered = time.monotonic() - began, self.screen.buffered(time.monotonic())
                    if may_abandon and should_abandon(self._received, size, elapsed, buffered):
                        self._throughput.sample(self._received, elapsed)
                        raise _Abandoned(8 * self._received / elapsed)
                download.result()
            finally:
                download.cancel()
            self._throughput.sample(self._received, time.monotonic() - began)

        await self._retrying(attempt)

    async def _playlist(self, url: str) -> Playlist:
        return playlists.parse(*await self._get(url), now=time.time())

    async def _retrying(self, request: Callable[[], Awaitable[T]]) -> T:
        for _ in range(self._model.attempts - 1):
            try:
                return await request()
            except _Failed:
                if not (self._pathways and self._pathways.fail(time.monotonic())):
                    await asyncio.sleep(_RETRY_SECONDS)
        return await request()

    async def _steer(self, pathways: Pathways) -> None:
        while pathways.server:
            with suppress(
                aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError, AttributeError
            ):
                async with self._session.get(URL(pathways.manifest_url(), encoded=True)) as response:
                    pathways.follow(await response.read(), time.monotonic())
            await asyncio.sleep(pathways.seconds)

    async def _get(
        self, url: str, headers: dict[str, str] | None = None, keep: bool = True
    ) -> tuple[str, bytes]:
        """The URL after redirects, and the body if it is to be kept."""
        url = self._pathways.locate(url) if self._pathways else url
        began, size, parts = time.monotonic(), 0, []
        first_byte = error = None
        try:
            async with self._session.get(
                URL(url, encoded=url.isascii() and " " not in url), headers=headers
            ) as response:
                first_byte = time.monotonic() - began
                if response.status >= 300:
                    raise _Failed(error := f"status {response.status} for {URL(url).path}")
                async for part in response.content.iter_any():
                    size += len(part)
                    if not keep:
                        self._received = size
                    elif size <= playlists.MAX_BYTES + len(part):
                        parts.append(part)
                    else:
                        break
                return str(response.url), b"".join(parts)
        except (aiohttp.ClientError, TimeoutError, ValueError) as fault:
            cause = (
                "no answer in time" if isinstance(fault, TimeoutError) else str(fault) or type(fault).__name__
            )
            raise _Failed(error := cause) from fault
        finally:
            seconds = time.monotonic() - began
            self.outcome.fetches.append(Fetch(url, began - self._epoch, first_byte, seconds, size, error))
