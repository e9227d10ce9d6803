"""Answers a request for a playlist: reads it whole, has it fitted, and sends it under headers of its own."""

from collections.abc import AsyncIterator, Callable, Mapping

from xxhash import xxh3_128_hexdigest

from cellcache.http.conditions import Selection, select
from cellcache.http.fields import Fields, combine, directives
from cellcache.http.keys import Asked
from cellcache.http.routes import Route
from cellcache.playlists import MAX_BYTES
from cellcache_services.cell.front.headers import origin_lines, selected_lines
from cellcache_services.cell.front.output import Output
from cellcache_services.cell.server.request import Request, date_line
from cellcache_services.cell.video.video import Video

_OF_THE_ORIGINAL = frozenset(
    {"etag", "last-modified", "content-encoding", "content-md5", "content-digest", "repr-digest", "digest"}
    | {"cache-control", "cdn-cache-control", "surrogate-control", "expires"}
)


class Playlists:
    """It serves stored and unstored playlists alike: a live or a signed one is often not stored."""

    def __init__(self, video: Video, output: Output, cors: str) -> None:
        self._video = video
        self._output = output
        self._cors = cors

    def too_large(self) -> None:
        self._video.playlists["not-understood"] += 1

    async def send(
        self,
        request: Request,
        asked: Asked,
        route: Route,
        headers: Mapping[str, str],
        fields: Fields,
        chunks: AsyncIterator[bytes],
        cache_lines: Callable[[bytes], bytes],
    ) -> None:
        """`cache_lines` gives `Cache-Status` and the like, from the status of caches nearer the origin."""
        body = bytearray()
        while len(body) <= MAX_BYTES and (chunk := await anext(chunks, b"")):
            body += chunk
        added = route.response_fields
        fields = tuple(field for field in fields if field[0] not in ("content-range", "accept-ranges"))
        if len(body) > MAX_BYTES:  # and the origin did not say so beforehand
            self.too_large()
            request.begin(200, self._lines(fields, added, Selection(200), 0, cache_lines), None)
            await self._output.send(request, (bytes(body),))
            async for chunk in chunks:
                await self._output.send(request, (chunk,))
            return await request.finish()
        content, response = bytes(body), combine(fields)
        untouched = "no-transform" in directives(response) or "no-transform" in directives(headers)
        if (fitted := await self._video.fit(request, asked, headers, content, untouched)) is not content:
            own = ("etag", f'"{xxh3_128_hexdigest(fitted)}"'), ("cache-control", "private, no-store")
            content, fields = fitted, (*(field for field in fields if field[0] not in _OF_THE_ORIGINAL), *own)
            added = tuple(field for field in added if field[0] not in _OF_THE_ORIGINAL)
        status, (start, stop) = selection = select(request.method, headers, combine(fields), len(content))
        request.begin(status, self._lines(fields, added, selection, len(content), cache_lines), stop - start)
        await self._output.send(request, (content[start:stop],))
        await request.finish()

    def _lines(
        self,
        fields: Fields,
        added: Fields,
        selection: Selection,
        size: int,
        cache_lines: Callable[[bytes], bytes],
    ) -> bytes:
        lines, upstream = origin_lines(fields, self._cors, True, added)
        dated = any(name == "date" for name, _ in fields)
        return (
            selected_lines(lines, selection, size) + cache_lines(upstream) + (b"" if dated else date_line())
        )
