"""Fits playlists as they pass through a cell, and keeps the cell's picture of the link up to date."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from urllib.parse import quote, unquote_plus, urlencode

from cellcache.http.conditions import CONDITIONS
from cellcache.http.keys import Asked, title_of
from cellcache.messages import MAX_USER, LinkShare, Viewing
from cellcache.playlists import Playlist, PlaylistError, Steering, rewrite
from cellcache.viewing.guide import Guide
from cellcache.viewing.link import REPORT_SECONDS, SharedLink
from cellcache.viewing.playbacks import Client, Playback
from cellcache.viewing.titles import Title
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.video.cache import Cache
from cellcache_services.cell.video.library import Library
from cellcache_services.cell.video.prefetcher import Prefetcher

log = logging.getLogger(__name__)

_DECIDING_SECONDS = 1.25
"""How long a new playback waits for the cell to learn what the pool holds of its title."""
_SURVEY_SECONDS = 5
_SURVEYED_TITLES = 20
_SHARE_LASTS_SECONDS = 4
_OF_ONE_REQUEST = frozenset({*CONDITIONS, "cache-control", "pragma"})


def client_of(request: Request, asked: Asked) -> Client:
    return Client(asked.user, request.address, request.client.descriptor)


class Video:
    def __init__(self, cell: Cell, public_url: str) -> None:
        settings, scheduler, cache, background = (
            cell.settings,
            cell.upstream.scheduler,
            Cache(cell),
            cell.background,
        )
        cell.fills.on_viewer = scheduler.promote
        self._public_url = public_url
        self.guide = guide = Guide(settings.fit)
        self.playlists: Counter[str] = Counter()
        """Those served, by what was done to them."""
        self._cell = cell.id
        self._settings = settings
        self._scheduler = scheduler
        self._cache = cache
        self._background = background
        self._library = Library(guide.titles, cache, background)
        self.prefetcher = Prefetcher(guide, self._library, scheduler, cache, background)
        self._own_link = SharedLink(settings.backhaul and 8 * settings.backhaul)
        """In force while no controller speaks for the pool."""
        self._told_until = 0.0
        self._surveyed = 0.0
        self._set_share(self._own_link.share(cell.id))

    def start(self) -> None:
        self._background.repeat(self._plan, REPORT_SECONDS)
        self._background.repeat(self._survey, REPORT_SECONDS)
        if self._settings.prefetch:
            self._background.repeat(self.prefetcher.look_ahead, REPORT_SECONDS)
            self._background.repeat(self.prefetcher.improve)

    def report_seconds(self) -> float | None:
        """How soon the controller should hear again, if sooner than at the next heartbeat."""
        guide = self.guide
        in_use = guide.use.busy > 0.25 or (
            guide.share.capacity is not None and (guide.active or any(guide.use.fills))
        )
        return guide.share.report_seconds if in_use else None

    def follow(self, share: LinkShare, heartbeat_seconds: float) -> None:
        """Take the controller's word on the link."""
        self._told_until = time.monotonic() + max(_SHARE_LASTS_SECONDS, 3 * heartbeat_seconds)
        if given := self._settings.backhaul:
            share = share.model_copy(update={"capacity": min(share.capacity or 8 * given, 8 * given)})
        self._own_link = SharedLink(share.share or share.capacity)
        self._set_share(share)

    async def fit(
        self, request: Request, asked: Asked, headers: Mapping[str, str], body: bytes, untouched: bool
    ) -> bytes:
        """A playlist as this viewer should get it: `body` itself if nothing needs changing."""
        client, query = client_of(request, asked), self._user_query(request)
        headers = {name: value for name, value in headers.items() if name not in _OF_ONE_REQUEST}
        try:
            playlist, title = await self._library.learn(asked, body)
        except PlaylistError as fault:
            self.playlists["not-understood"] += 1
            log.debug("passing %s on as it is: %s", asked.key.partition("?")[0], fault)
            return body
        untouched |= not self._settings.rewrite_playlists
        playback = await self._playback(playlist, title, client, headers, may_filter=not untouched)
        if untouched:
            self.playlists["no-transform"] += 1
            return body
        without = playback.without if playback and playlist.renditions else frozenset()
        fitted = rewrite(
            playlist,
            without=without,
            locate=partial(self._cache.locate, playlist=asked.target),
            query=query,
            steering=self._steering(playlist, asked, query),
        )
        fitted = body if fitted is playlist.body else fitted  # which may be an earlier request's copy
        self.playlists["filtered" if without else "unchanged" if fitted is body else "rewritten"] += 1
        return fitted

    async def _playback(
        self, playlist: Playlist, title: Title, client: Client, headers: Mapping[str, str], may_filter: bool
    ) -> Playback | None:
        guide = self.guide
        if not playlist.renditions:
            if not title.ladders:
                self._find_title_of(title, headers)
            return None
        # A live MPD is reloaded all the time, and its representations must not change under the player.
        if playlist.live and (playing := guide.playbacks.latest(title, client, time.monotonic())):
            return playing
        if may_filter and not guide.has_room_for(title):
            with suppress(TimeoutError):
                async with asyncio.timeout(_DECIDING_SECONDS):
                    if fetching := self._library.complete(title, headers):
                        await asyncio.wait(fetching, timeout=_DECIDING_SECONDS * 2 / 3)
                    streams = [stream for ladder in title.ladders.values() for stream in ladder.streams]
                    await self._library.probe((each, [*each.numbers(), *each.sample()]) for each in streams)
        return guide.begin(title, client, headers, time.monotonic(), may_filter)

    def _find_title_of(self, orphan: Title, headers: Mapping[str, str]) -> None:
        """A player that comes from another cell asks only for a media playlist.

        That cell has named its title.
        """
        folder = title_of(orphan.name)
        for name in self.guide.elsewhere:
            if title_of(name) == folder and (asked := self._cache.ask(name)):
                self._library.fetch(asked, headers)

    def _user_query(self, request: Request) -> str:
        """The parameter that named the user, if one did.

        Headers, cookies and CMCD come again by themselves.
        """
        for parameter in request.target.partition("#")[0].partition("?")[2].split("&"):
            name, _, user = parameter.partition("=")
            if user and f"query:{name}" in self._settings.user_from:
                return f"{name}={quote(unquote_plus(user)[:MAX_USER], safe='')}"
        return ""

    def _steering(self, playlist: Playlist, asked: Asked, query: str) -> Steering | None:
        server = self._settings.content_steering_url or next(iter(self._settings.controller), None)
        if not self._settings.content_steering or server is None or playlist.steering_at is None:
            return None
        named = urlencode({"path": asked.target.partition("?")[0], "base": self._cell}, quote_via=quote)
        return Steering(
            f"{server}/steering/{playlist.protocol}?{named}{query and '&'}{query}",
            self._cell,
            self._public_url,
        )

    def _set_share(self, share: LinkShare) -> None:
        self._scheduler.share = share
        self.guide.follow(share)

    async def _plan(self) -> None:
        now, guide = time.monotonic(), self.guide
        guide.use = self._scheduler.meter.read(now)
        if now > self._told_until:
            self._own_link.hear(self._cell, Viewing(link=guide.use), now)
            self._set_share(self._own_link.share(self._cell))
        guide.plan(now)

    async def _survey(self) -> None:
        """Learn what the group holds: in front of playbacks while the link is short, and for `status`."""
        guide, now = self.guide, time.monotonic()
        if guide.short:
            for playback in guide.active:
                self._library.complete(playback.title, playback.headers)
            await self._library.probe(guide.ahead())
        if now - self._surveyed > _SURVEY_SECONDS:
            self._surveyed = now
            titles = {playback.title for playback in guide.active} | set(
                islice(guide.titles.recent(), _SURVEYED_TITLES)
            )
            await self._library.probe(
                (stream, stream.sample()) for title in titles for stream in title.streams.values()
            )
