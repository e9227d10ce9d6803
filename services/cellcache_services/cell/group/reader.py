"""The main path: a block comes from this cell, else from its group, else through its home from the origin."""

from typing import NamedTuple

from msgspec.structs import replace

from cellcache.http.freshness import Reuse
from cellcache.http.heads import Head
from cellcache.placement import Role, block_id
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import Call, Doubt, Failed, Found, Read, Reply, Touch, Trail, block_name
from cellcache_services.cell.storage.pieces import Content, Manifest, Piece
from cellcache_services.cell.storage.store import Store

_NO_ORIGIN = Trail()


class Block(NamedTuple):
    """A block's bytes, checked, and how they were come by."""

    head: Head
    number: int
    """Its index in the object."""
    content: Content
    sources: tuple[str, ...]
    trail: Trail = _NO_ORIGIN


class Reader:
    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        membership: Membership,
        peers: Peers,
        gatherer: Gatherer,
        placer: Placer,
    ) -> None:
        self._cell = membership.cell
        self._store = store
        self._catalogue = catalogue
        self._membership = membership
        self._peers = peers
        self._gatherer = gatherer
        self._placer = placer

    async def read(self, want: Read) -> Block | Reply:
        """The block, or the home's word on why there is none."""
        block = block_id(want.key, want.index)
        return (
            await self._from_copy(block, want)
            or await self._from_own_piece(block, want)
            or await self._through_home(block, want)
        )

    async def doubt(self, key: str) -> None:
        """Have the whole group revalidate an object before its next use."""
        await self._peers.call_all({self._cell, *self._membership.members}, Doubt(key))

    async def _from_copy(self, block: int, want: Read) -> Block | None:
        if not self._store.ledger.has_copy(block) or not (copy := await self._store.get((block, Role.COPY))):
            return None
        if (head := self._usable_head(copy, want)) is None:
            return None
        if self._store.ledger.has_copy(block) and (hits := self._store.ledger.copy_hit(block)):
            await self._touch(next(iter(self._membership.ranking(block)), self._cell), copy.manifest, hits)
        return Block(head, want.index, copy.payload, (self._cell,))

    async def _from_own_piece(self, block: int, want: Read) -> Block | None:
        piece = await self._store.get(self._store.slot(block))
        if piece is None or (head := self._usable_head(piece, want)) is None:
            return None
        self._store.ledger.touch(block)
        await self._touch(piece.manifest.cells[0], piece.manifest, 1)
        if piece.whole:
            return Block(head, want.index, piece.content, (self._cell,))
        return await self._assemble(piece, head, _NO_ORIGIN)

    async def _through_home(self, block: int, want: Read) -> Block | Reply:
        trail = None
        for whole in (False, True):
            reply = await call_home(self._membership, self._peers, block, replace(want, whole=whole))
            if not isinstance(reply, Found):
                return reply
            head = reply.piece.manifest.head
            self._catalogue.learn(head)
            trail = trail if trail and trail.fetched else reply.trail
            if found := await self._assemble(reply.piece, head, trail):
                return found
        return Failed(502, "a peer sent a block that fails its digest")

    async def _assemble(self, piece: Piece, head: Head, trail: Trail) -> Block | None:
        if (gathered := await self._gatherer.block(piece)) is None:
            return None
        manifest = piece.manifest
        from_others = gathered.sources != (self._cell,) and self._cell in self._membership.active
        protected = len(manifest.cells) > 1
        if from_others and self._store.ledger.wants_copy(manifest.block, manifest.length, protected):
            copy = Manifest(head, manifest.index, manifest.digest, (self._cell,))
            await self._placer.keep(Piece(copy, memoryview(gathered.content)), Role.COPY)
        return Block(head, manifest.index, gathered.content, gathered.sources, trail)

    def _usable_head(self, piece: Piece, want: Read) -> Head | None:
        head = None if want.refetch else self._catalogue.head_for(piece.manifest.head, want)
        if head is None or want.pinned:
            return head
        fresh = head.serves(want.headers) and self._catalogue.reuse(head, want.headers) is Reuse.FRESH
        return head if fresh else None

    async def _touch(self, home: str, manifest: Manifest, hits: int) -> None:
        if home == self._cell:
            await self._placer.count(manifest.block, hits, manifest.length)
        elif self._membership.answers(home):
            self._peers.tell(home, Touch(block_name(manifest.block), hits))


async def call_home(membership: Membership, peers: Peers, block: int, call: Call) -> Reply:
    """Call a block's home, or the first cell after it that answers; in the end, this one."""
    for cell in membership.ranking(block):
        if (reply := await peers.try_call(cell, call)) is not None:
            return reply
    return await peers.call(peers.cell, call)
