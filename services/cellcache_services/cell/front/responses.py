"""Answers a viewer's request: from the cache or a fill where it may, and else by passing it through."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import lru_cache, partial

from cellcache.http.conditions import Selection, precondition, select
from cellcache.http.fields import directives
from cellcache.http.heads import Bypass, Head
from cellcache.http.keys import Asked
from cellcache.http.kinds import Kind, kind_of, names_playlist
from cellcache.http.ranges import Span, parse_range
from cellcache.http.routes import Route
from cellcache.playlists import MAX_BYTES
from cellcache.sizes import MIB
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.backhaul.origin_requests import NO_END
from cellcache_services.cell.front.continuation import continue_from_origin
from cellcache_services.cell.front.headers import field_lines, origin_lines, selected_lines, status_lines
from cellcache_services.cell.front.output import Output
from cellcache_services.cell.front.passthrough import Passthrough, pass_interim
from cellcache_services.cell.front.playlists import Playlists
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.reading import Objects, Reading, Superseded
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.storage.pieces import in_memory

_VERSIONS_TRIED = 2
"""If each is gone before its first byte, the validator is of no use, and the request is passed through."""
_TURN_BYTES = 4 * MIB
"""A viewer whose socket never fills lets others have a turn after this much."""


@dataclass(slots=True)
class Served:
    """A request's meaning, and what the access log needs of its response, however that ends."""

    asked: Asked
    lines: bytes = b""
    """More header lines for it."""
    size: int | None = None
    """Of the whole object."""
    start: int | None = None
    fetched: bool = False


class Responses:
    """There is one path: a hit is a response whose reads never have to wait."""

    def __init__(
        self,
        objects: Objects,
        passthrough: Passthrough,
        playlists: Playlists,
        output: Output,
        cors: str,
        heads: int,
    ) -> None:
        self._objects = objects
        self._passthrough = passthrough
        self._playlists = playlists
        self._output = output
        self._cors = cors
        self._cell = objects.peers.cell
        self._origin_lines = lru_cache(heads)(origin_lines)

    async def answer(self, request: Request, want: Want, route: Route, served: Served) -> None:
        """Raises `Broken`, before or after the response has begun."""
        for _ in range(_VERSIONS_TRIED):
            try:
                return await self._answer(request, want, route, served)
            except Superseded:
                if request.status:
                    raise
        served.fetched = True
        await self._passthrough.relay(
            request, route, await self._passthrough.ask(request, want, Bypass.NO_VALIDATOR)
        )

    async def _answer(self, request: Request, want: Want, route: Route, served: Served) -> None:
        method, headers = request.method, want.headers
        opened: Unstored | Bypass = Bypass.METHOD
        if method == "GET" or method == "HEAD":
            no_store = (
                "cache-control" in headers
                and "no-store" in directives(headers)
                and not route.settings.ignore_no_cache
            )
            asked = parse_range(headers["range"]) if "range" in headers and method == "GET" else None
            reading = Reading(self._objects, want)
            reading.on_interim = partial(pass_interim, request)
            try:
                fetch = not no_store and (method == "GET" or names_playlist(want.key))
                found = await reading.open(asked, fetch)
                if isinstance(found, Head):
                    if found.kind is Kind.PLAYLIST and self._may_fit(request, found.size):
                        return await self._send_playlist(request, reading, route, served)
                    return await self._send(request, reading, route, served)
                opened = found or (Bypass.NO_STORE if no_store else Bypass.METHOD)
            finally:
                served.fetched |= reading.fetched
                reading.close(request.finished)
        if not isinstance(opened, Unstored):
            opened = await self._passthrough.ask(request, want, opened)
        served.fetched |= method != "HEAD" and opened.response.status != 304
        response = opened.response
        is_playlist = method == "GET" and kind_of(want.key, response.headers) is Kind.PLAYLIST
        if is_playlist and response.is_whole and self._may_fit(request, response.length or 0):
            return await self._relay_playlist(request, want, route, opened, served)
        await self._passthrough.relay(request, route, opened)

    def _may_fit(self, request: Request, size: int) -> bool:
        """The pool's own tools, such as `preload`, need every rendition."""
        if size > MAX_BYTES:
            self._playlists.too_large()
        return size <= MAX_BYTES and request.headers.get("cellcache-report") != "no"

    async def _send_playlist(self, request: Request, reading: Reading, route: Route, served: Served) -> None:
        head = reading.head

        async def chunks() -> AsyncIterator[bytes]:
            offset, stop = 0, NO_END if head.size < 0 else head.size
            while offset < stop and (parts := await reading.read(offset, stop)):
                served.size = offset = offset + sum(map(len, parts))
                yield b"".join(map(in_memory, parts))

        def cache_lines(upstream: bytes) -> bytes:
            lines = status_lines(self._cell, upstream, reading.cache_status, reading.sources)
            return b"%b%bage: %d\r\n" % (
                lines,
                field_lines(reading.cookies),
                self._objects.catalogue.age(head),
            )

        await self._playlists.send(
            request, served.asked, route, reading.want.headers, head.fields, chunks(), cache_lines
        )

    async def _relay_playlist(
        self, request: Request, want: Want, route: Route, unstored: Unstored, served: Served
    ) -> None:
        response, cache_status = unstored.response, unstored.cache_status

        async def chunks() -> AsyncIterator[bytes]:
            while chunk := await response.read():
                self._objects.fills.metrics.bypass_bytes[cache_status.bypass or Bypass.STATUS] += len(chunk)
                yield chunk

        def cache_lines(upstream: bytes) -> bytes:
            return status_lines(self._cell, upstream, cache_status, ())

        with self._passthrough.relaying(request, unstored):
            await self._playlists.send(
                request, served.asked, route, want.headers, response.fields, chunks(), cache_lines
            )

    async def _send(self, request: Request, reading: Reading, route: Route, served: Served) -> None:
        head, headers = reading.head, reading.want.headers
        if head.status != 200:
            selection = Selection(head.status, Span(0, head.size if head.size >= 0 else NO_END))
        elif head.size >= 0:
            selection, served.size = select(request.method, headers, head.headers, head.size), head.size
        else:  # a range of an object of unknown length is ignored
            failed = precondition(headers, head.headers)
            selection = Selection(failed) if failed else Selection(200, Span(0, NO_END))
        status, (offset, stop) = selection
        length, served.start = None if stop == NO_END else stop - offset, offset
        # A fault before the first bytes can still be answered with a status.
        parts = await reading.read(offset, stop) if offset < stop and request.method == "GET" else ()
        common, upstream = self._origin_lines(
            head.fields, self._cors, True, route.response_fields, status == 206
        )
        lines = b"%b%b%bage: %d\r\n" % (
            served.lines,
            selected_lines(common, selection, head.size) if head.status == 200 else common,
            status_lines(self._cell, upstream, reading.cache_status, reading.sources),
            self._objects.catalogue.age(head),
        )
        request.begin(status, lines + field_lines(reading.cookies) if reading.cookies else lines, length)
        turn = _TURN_BYTES
        while parts:
            await self._output.send(request, parts)
            if offset + request.sent >= stop:
                break
            if request.sent >= turn:
                turn += _TURN_BYTES
                await asyncio.sleep(0)
            try:
                parts = await reading.read(offset + request.sent, stop)
            except Superseded:
                origin = self._objects.fills.origin
                if await continue_from_origin(origin, self._output, request, reading, offset, stop):
                    break
                raise
        await request.finish()
