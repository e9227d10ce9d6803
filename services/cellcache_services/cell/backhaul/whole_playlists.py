"""Playlists cross the link whole and compressed: one request brings one edition, in few bytes."""

import zlib
from collections.abc import Mapping

from xxhash import xxh3_128_hexdigest

from cellcache.http.fields import combine
from cellcache.http.heads import OF_THE_WHOLE
from cellcache.http.kinds import Kind, is_finished, kind_of
from cellcache.sizes import BLOCK_SIZE, MIB
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse

_MOST_BUFFERED = 16 * MIB
"""A longer one is still passed on, as a response of unknown length."""
_GZIP_WINDOW = 31


class WholePlaylist(OriginResponse):
    """A response read ahead and decompressed, so that it is stored and sent as plain text."""

    def __init__(self, response: OriginResponse) -> None:
        vars(self).update(vars(response))
        self._source = response
        self._content = memoryview(b"")
        self._inflater = None
        if response.headers.get("content-encoding", "").lower() in ("gzip", "x-gzip"):
            self._inflater, self.length = zlib.decompressobj(_GZIP_WINDOW), None
            dropped = OF_THE_WHOLE | {"content-encoding", "content-length", "repr-digest"}
            self.fields = tuple(field for field in response.fields if field[0] not in dropped)
            self.headers = combine(self.fields)

    async def read_ahead(self) -> None:
        parts, size = [], 0
        while size <= _MOST_BUFFERED and (part := await self._next(BLOCK_SIZE)):
            parts.append(part)
            size += len(part)
        self._content = memoryview(content := b"".join(parts))
        if size <= _MOST_BUFFERED:
            self.length, self.digest, self.finished = size, xxh3_128_hexdigest(content), is_finished(content)

    async def read(self, limit: int = BLOCK_SIZE) -> bytes:
        part, self._content = self._content[:limit], self._content[limit:]
        return bytes(part) or await self._next(limit)

    async def _next(self, limit: int) -> bytes:
        if self._inflater is None:
            return await self._source.read(limit)
        while True:
            if not self._inflater.eof:
                packed = self._inflater.unconsumed_tail or await self._source.read()
            elif packed := self._inflater.unused_data or await self._source.read():
                self._inflater = zlib.decompressobj(_GZIP_WINDOW)  # a gzip file may have several members
            else:
                return b""
            try:
                if part := self._inflater.decompress(packed, limit):
                    return part
            except zlib.error:
                raise OriginFault("the origin's playlist is not valid gzip") from None
            if not packed:
                raise OriginFault("the origin's playlist ended early")


def playlist_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """The fields of a request for all of a playlist."""
    kept = {name: value for name, value in headers.items() if name not in ("range", "if-range")}
    return kept | {"accept-encoding": "gzip"}


async def read_whole(key: str, response: OriginResponse, asked_for_gzip: bool) -> OriginResponse:
    """The response as a `WholePlaylist` if it holds all of one, or is in an encoding that the cell chose."""
    is_playlist = response.is_whole and kind_of(key, response.headers) is Kind.PLAYLIST
    packed = asked_for_gzip and "content-encoding" in response.headers and response.status not in (204, 304)
    if not (is_playlist or packed):
        return response
    playlist = WholePlaylist(response)
    try:
        await playlist.read_ahead()
    except BaseException:
        response.close()
        raise
    return playlist
