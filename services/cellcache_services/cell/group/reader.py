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

    def peek(self, head: Head, block: int) -> memoryview | None:
        """A block that is whole in memory, counted as read. None if reading it could mean any waiting."""
        ledger = self._store.ledger
        role = Role.COPY if block in ledger.copied else ledger.role(block)
        if role is None or (piece := self._store.memory.get((block, role))) is None or not piece.whole:
            return None
        manifest = piece.manifest
        if manifest.head.version != head.version or self._catalogue.purged(manifest.head):
            return None
        if role is Role.HOME:
            if ledger.protects and len(manifest.cells) == 1:  # this hit might earn it a stripe
                return None
            ledger.hit(block, manifest.length)
        else:
            self._count_away_from_home(block, role)
        return self._store.memory.to_send((block, role), piece)

    async def doubt(self, key: str) -> None:
        """Have the whole group revalidate an object before its next use."""
        await self._peers.call_all({self._cell, *self._membership.members}, Doubt(key))

    async def _from_copy(self, block: int, want: Read) -> Block | None:
        if not self._store.ledger.has_copy(block) or not (copy := await self._store.get((block, Role.COPY))):
            return None
        if (head := self._usable_head(copy, want)) is None:
            return None
        self._count_away_from_home(block, Role.COPY)
        return Block(head, want.index, copy.payload, (self._cell,))

    async def _from_own_piece(self, block: int, want: Read) -> Block | None:
        piece = await self._store.get(self._store.slot(block))
        if piece is None or (head := self._usable_head(piece, want)) is None:
            return None
        if piece.manifest.position == 0:
            await self._placer.count(block, length=piece.manifest.length)
        else:
            self._count_away_from_home(block, Role.MEMBER)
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

    def _count_away_from_home(self, block: int, role: Role) -> None:
        """The home hears of every read of a member's piece, and of a copy's in batches."""
        if role is Role.COPY:
            hits = self._store.ledger.copy_hit(block)
        else:
            self._store.ledger.touch(block)
            hits = 1
        if hits and (ranking := self._membership.ranking(block)):
            self._peers.ask(ranking[0], Touch(block_name(block), hits))


async def call_home(membership: Membership, peers: Peers, block: int, call: Call) -> Reply:
    """Call a block's home, or the first cell after it that answers; in the end, this one."""
    for cell in membership.ranking(block):
        if (reply := await peers.call(cell, call)) is not None:
            return reply
    return await peers.handle(call)
