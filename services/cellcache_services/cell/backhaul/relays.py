"""Turns an origin response into a stream for readers, and keeps its blocks if it may be kept."""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace
from xxhash import xxh3_128

from cellcache.http.heads import Bypass, Head
from cellcache.sizes import BLOCK_SIZE, block_count
from cellcache_services.cell.backhaul.downloads import Download, Downloads
from cellcache_services.cell.backhaul.upstream import OriginResponse
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.protocol import Forward, Offer, Read, Relay, Trail
from cellcache_services.cell.storage.pieces import whole_piece
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Background


class Relays:
    """A streamed object's blocks go to their homes only once all have come: nothing short is kept."""

    def __init__(
        self,
        cell: str,
        downloads: Downloads,
        catalogue: Catalogue,
        offer: Callable[[Offer], Awaitable[object]],
        background: Background,
        tally: Tally,
    ) -> None:
        self.downloads = downloads
        self._cell = cell
        self._catalogue = catalogue
        self._offer = offer
        self._background = background
        self._tally = tally

    def private(self, response: OriginResponse, bypass: Bypass, forward: Forward) -> Relay:
        """For one reader, and not stored."""
        self._tally.bypasses[bypass] += 1
        return self._relay(self.downloads.add(response), Trail(forward, response.status, True, bypass=bypass))

    def shared(self, response: OriginResponse, head: Head, forward: Forward, preload: bool) -> Relay:
        if not self.downloads.has_room(response.length or 0):
            return self.private(response, Bypass.TOO_LARGE, forward)
        download = self.downloads.add(response)
        download.begin_spooling(head)
        self._background.start(self._keep(download, head, preload))
        return self._relay(download, Trail(forward, fetched=True, stored=True))

    def join(self, want: Read) -> Relay | None:
        """A place among the readers of a running download of this object, if there is one."""
        download = self.downloads.joinable(want.key)
        if download is None or (head := download.head) is None or not head.serves(want.headers):
            return None
        if self._catalogue.purged(head) or self._catalogue.doubts(head):
            return None
        relay = self._relay(download, Trail(Forward.MISS, collapsed=True))
        return replace(relay, fields=head.fields)

    def _relay(self, download: Download, trail: Trail) -> Relay:
        response = download.response
        ticket = self.downloads.ticket(download)
        return Relay(self._cell, ticket, response.status, response.fields, response.length, trail)

    async def _keep(self, download: Download, head: Head, preload: bool) -> None:
        try:
            if await download.spool(self.downloads):
                size = download.spooled
                version = head.version if head.version and size > BLOCK_SIZE else await _digest(download)
                head = replace(head, size=size, version=version, ranged=size <= BLOCK_SIZE)
                for index in reversed(range(block_count(size))):  # the first block announces the object
                    block = await download.from_spool(index * BLOCK_SIZE)
                    await self._offer(Offer(whole_piece(head, index, block, self._cell), preload))
        finally:
            download.head = None
            download.settled.set()
            self.downloads.close_if_unused(download)


async def _digest(download: Download) -> str:
    digest = xxh3_128()
    for offset in range(0, download.spooled, BLOCK_SIZE):
        digest.update(await download.from_spool(offset))
    return digest.hexdigest()
