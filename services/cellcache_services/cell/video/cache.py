"""The rest of a cell as the video parts use it: its URLs, its reads, and what its group holds."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from urllib.parse import urljoin

from cellcache.http.heads import Head
from cellcache.http.keys import Asked
from cellcache.http.ranges import ByteRange
from cellcache.http.route_settings import without_password
from cellcache.placement import block_id
from cellcache.playlists import MAX_BYTES
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.backhaul.origin_requests import NO_END
from cellcache_services.cell.backhaul.upstream import OriginFault
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.protocol import Holdings, Holds, Want
from cellcache_services.cell.reading import Broken, Reading
from cellcache_services.cell.storage.pieces import in_memory

_ANSWER_SECONDS = 0.5


class Cache:
    def __init__(self, cell: Cell) -> None:
        self._cell = cell

    def locate(self, url: str, playlist: str) -> str | None:
        """The path at the cell of a URL, or of a path from the origin's root, in the playlist at a target."""
        routes = self._cell.routes
        if (route := routes.of(playlist)) is None or route.settings.origin is None:
            return None
        try:
            url = urljoin(without_password(route.settings.origin), url)
        except ValueError:
            return None
        path = routes.path_of(url, near=route) if url.startswith(("http://", "https://")) else None
        return None if path is None or path.startswith("//") else path

    def ask(self, url: str) -> Asked | None:
        """What a player's request for a path at the cell would mean. None if it leads elsewhere."""
        if not url.startswith("/") or url.startswith("//"):
            return None
        try:
            return self._cell.routes.read_target(url.partition("#")[0])
        except ValueError:
            return None

    async def read(self, asked: Asked, headers: Mapping[str, str]) -> bytes | None:
        """A playlist's content.

        A stale copy will do for learning its segments, and saves crossing the link.
        """
        headers = {**headers, "cache-control": "max-stale"}
        reading, body = Reading(self._cell.objects, Want(asked.key, asked.target, dict(headers))), bytearray()
        try:
            opened = await reading.open(None)
            if isinstance(opened, Head):
                stop = NO_END if opened.size < 0 else opened.size
                while len(body) < min(stop, MAX_BYTES + 1) and (parts := await reading.read(len(body), stop)):
                    body += b"".join(map(in_memory, parts))
                return bytes(body)
            if not isinstance(opened, Unstored):
                upstream = self._cell.upstream
                response = await upstream.ask("GET", asked.target, {**headers, "accept-encoding": "identity"})
            else:
                response = opened.response
            try:
                while len(body) <= MAX_BYTES and (chunk := await response.read()):
                    body += chunk
            finally:
                response.close()
            return bytes(body) if response.status in (200, 206) else None
        except (Broken, OriginFault):
            return None
        finally:
            reading.close(finished=True)

    async def load(self, asked: Asked, headers: Mapping[str, str], blocks: range) -> bool:
        """Bring these blocks of an object into the group. False if it cannot be had or stored."""
        if self._cell.routes.settings_of(
            asked.key
        ).check_access:  # The URL may bear another viewer's signature.
            return False
        reading = Reading(self._cell.objects, Want(asked.key, asked.target, dict(headers), preload=True))
        offset, stop = blocks.start * BLOCK_SIZE, blocks.stop * BLOCK_SIZE
        try:
            opened = await reading.open(ByteRange(offset, stop - 1))
            if isinstance(opened, Unstored):
                opened.response.close()
            if not isinstance(opened, Head):
                return False
            stop = stop if opened.size < 0 else min(stop, opened.size)
            while offset < stop and (parts := await reading.read(offset, stop)):
                offset += sum(map(len, parts))
            return True
        except Broken:
            return False
        finally:
            reading.close(finished=offset >= stop)

    async def holds(self, blocks: Sequence[tuple[str, int]]) -> list[bool | None]:
        """For each key and block number, whether the group holds it. None where its home did not say."""
        by_home = defaultdict(list)
        for block in dict.fromkeys(blocks):
            by_home[self._cell.membership.home(block_id(*block))].append(block)
        asking = {home: self._cell.peers.ask(home, Holds(listed)) for home, listed in by_home.items()}
        await asyncio.wait(asking.values(), timeout=_ANSWER_SECONDS)
        found: dict[tuple[str, int], bool] = {}
        for home, reply in asking.items():
            if reply.done() and isinstance(holdings := reply.result(), Holdings):
                found.update(zip(by_home[home], holdings.held, strict=False))
        return [found.get(block) for block in blocks]
