"""A cell as the home of a block: answer from what the group holds, else fetch once for all who ask."""

from cellcache.http.fields import directives
from cellcache.http.freshness import Reuse
from cellcache.http.heads import Bypass, Head
from cellcache.placement import block_id
from cellcache_services.cell.backhaul.fetcher import Fetched, Fetcher, Unchanged
from cellcache_services.cell.backhaul.relays import Relays
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.cooperative_download import CooperativeDownload
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import (
    Elsewhere,
    Failed,
    Forward,
    Found,
    Get,
    Offer,
    Pass,
    Read,
    Relay,
    Reply,
    Trail,
    block_name,
)
from cellcache_services.cell.storage.pieces import Piece, whole_piece
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Background, Flights

_WORTH_STORING_SECONDS = 60
"""A refreshed head with a shorter lifetime does not repay writing its piece again."""


class Home:
    """Any cell acts as a block's home when a reader cannot reach the cells ranked before it."""

    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        membership: Membership,
        peers: Peers,
        gatherer: Gatherer,
        placer: Placer,
        upstream: Upstream,
        relays: Relays,
        background: Background,
        tally: Tally,
        together: CooperativeDownload | None,
    ) -> None:
        self._store = store
        self._catalogue = catalogue
        self._membership = membership
        self._peers = peers
        self._gatherer = gatherer
        self._placer = placer
        self._upstream = upstream
        self._relays = relays
        self._background = background
        self._tally = tally
        self._together = together
        self._flights: Flights[Reply] = Flights()

    async def read(self, want: Read) -> Reply:
        block = block_id(want.key, want.index)
        flight = block, "authorization" in want.headers
        if want.head:
            self._catalogue.learn(want.head)
        while True:
            piece = self._current(await self._held(block), want)
            if piece and (piece.whole or not want.whole) and (reply := self._reuse(piece, want)):
                if isinstance(reply, Found):
                    await self._placer.count(block, length=piece.manifest.length)
                return reply
            if "only-if-cached" in directives(want.headers) and not want.whole:
                return Failed(504, "the object is not in the cache, and the request said only-if-cached")
            reply, led = await self._flights.once(flight, lambda: self._fill(block, want))
            if led:
                return reply
            if shared := self._share(reply, want):
                await self._placer.count(block)
                return shared

    async def receive(self, offer: Offer) -> bool:
        """Take a block from a download of its whole object."""
        manifest = offer.piece.manifest
        held = await self._held(manifest.block)
        if self._catalogue.learn(manifest.head) is None:
            return False
        same = held and held.manifest.head.version == manifest.head.version
        if held and same and not self._catalogue.purged(held.manifest.head):
            return True
        return await self._placer.admit(offer.piece, offer.preload)

    async def _held(self, block: int) -> Piece | None:
        piece = self._placer.in_hand.get(block) or await self._store.get(self._store.slot(block))
        return piece or self._placer.in_hand.get(block)

    def _current(self, piece: Piece | None, want: Read) -> Piece | None:
        """The piece under its newest head, unless it is of a version that will not do."""
        if (
            piece is None
            or want.refetch
            or (head := self._catalogue.head_for(piece.manifest.head, want)) is None
        ):
            return None
        return piece if head is piece.manifest.head else piece.under(head)

    def _reuse(self, piece: Piece, want: Read) -> Reply | None:
        """An answer that needs no wait for the origin."""
        head = piece.manifest.head
        if want.pinned:
            return Found(piece)
        if not head.serves(want.headers):
            key = head.key_for(want.headers)
            return Elsewhere(key, want.index) if key != want.key else Pass(Bypass.AUTHORIZATION)
        reuse = self._catalogue.reuse(head, want.headers)
        if reuse is Reuse.WHILE_REVALIDATING:
            self._background.start(self._refresh(piece, want))
        return None if reuse is Reuse.AFTER_REVALIDATING else Found(piece)

    def _share(self, reply: Reply, want: Read) -> Reply | None:
        """What a request that waited for another's fetch may have of it. None: look again."""
        if isinstance(reply, Found) and reply.trail.forward and (reply.piece.whole or not want.whole):
            head = reply.piece.manifest.head
            outdated = self._catalogue.purged(head) or self._catalogue.doubts(head)
            if self._current(reply.piece, want) and (
                want.pinned or (head.serves(want.headers) and not outdated)
            ):
                return Found(reply.piece, Trail(reply.trail.forward, reply.trail.status, collapsed=True))
        if isinstance(reply, Relay) and reply.trail.bypass and not want.pinned:
            return Pass(reply.trail.bypass)
        return reply if isinstance(reply, Failed) or (isinstance(reply, Pass) and not want.pinned) else None

    async def _refresh(self, stale: Piece, want: Read) -> None:
        flight = stale.manifest.block, "authorization" in want.headers
        if flight not in self._flights:
            reply, _ = await self._flights.once(flight, lambda: self._from_origin(want, stale))
            if isinstance(reply, Relay):
                self._relays.downloads.release(reply.download)

    async def _fill(self, block: int, want: Read) -> Reply:
        if not want.pinned and (relay := self._relays.join(want)):
            return relay
        piece = await self._usable(await self._held(block), want) or await self._find_elsewhere(block, want)
        if piece and (reply := self._reuse(piece, want)):
            return reply
        return await self._from_origin(want, piece)

    async def _find_elsewhere(self, block: int, want: Read) -> Piece | None:
        """A block placed before the group changed is read where it lies, until the sweep moves it."""
        holders = self._membership.earlier_holders(block)
        for reply in await self._peers.call_all(holders, Get(block_name(block))):
            if isinstance(reply, Found) and (piece := await self._usable(reply.piece, want)):
                return piece
        return None

    async def _usable(self, piece: Piece | None, want: Read) -> Piece | None:
        """The piece if it is current; its whole block, for a reader that could not gather it."""
        piece = self._current(piece, want)
        if piece is None or piece.whole or not want.whole:
            return piece
        gathered = await self._gatherer.block(piece)
        return gathered and whole_piece(
            piece.manifest.head, want.index, gathered.content, self._membership.cell
        )

    async def _from_origin(self, want: Read, stale: Piece | None) -> Reply:
        fetcher = Fetcher(self._upstream, self._relays, self._catalogue.purges, want)
        covered = stale is not None and self._catalogue.covers_error(stale.manifest.head, want.headers)
        try:
            if stale:
                outcome = await fetcher.revalidate(stale.manifest.head, covered)
            elif self._together and (own := await self._together.fetch(fetcher, want)):
                self._catalogue.learn(own.manifest.head)
                return Found(own, Trail(Forward.MISS, fetched=True, stored=True))
            else:
                outcome = await fetcher.fetch()
        except OriginFault as fault:
            if stale and covered:
                return Found(stale, Trail(Forward.STALE, fault.status))
            return Failed(fault.status, str(fault))
        if isinstance(outcome, Fetched):
            self._catalogue.learn(outcome.head)
            whole = whole_piece(outcome.head, want.index, outcome.block, self._membership.cell)
            stored = await self._placer.admit(whole, want.preload)
            return Found(whole, Trail(Forward.STALE if stale else Forward.MISS, fetched=True, stored=stored))
        if isinstance(outcome, Unchanged):
            assert stale is not None
            return await self._confirmed(stale, outcome.head)
        if stale and not (isinstance(outcome, Relay) and outcome.status not in (200, 404, 410)):
            self._catalogue.doubt(want.key)  # the origin has disowned it, so it must not cover a later error
        return outcome

    async def _confirmed(self, stale: Piece, head: Head) -> Found:
        self._tally.revalidations += 1
        if self._catalogue.learn(head) and self._catalogue.freshness(head).lifetime >= _WORTH_STORING_SECONDS:
            await self._store.refresh(stale.manifest.block, head)
        await self._placer.count(stale.manifest.block)
        return Found(stale.under(head), Trail(Forward.STALE, 304))
