"""A home's duty to its blocks: admit them, spread them over their stripes, and evict them everywhere."""

import asyncio
import time
from collections.abc import Sequence

from msgspec.structs import replace

from cellcache.placement import Eviction, Role, Stripe
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import Drop, Put, Verdict, block_name
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.pieces import Content, Manifest, Piece
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tasks import Background

_TICK = 1e-6


class Placer:
    """Follows the order that the simulator follows: the home makes room first, then each member in turn."""

    def __init__(
        self,
        store: Store,
        peers: Peers,
        membership: Membership,
        gatherer: Gatherer,
        purges: PurgeLog,
        background: Background,
    ) -> None:
        self.in_hand: dict[int, Piece] = {}
        """The blocks being placed, whole, so that a read need not wait for their fragments."""
        self._cell = membership.cell
        self._store = store
        self._peers = peers
        self._membership = membership
        self._gatherer = gatherer
        self._purges = purges
        self._background = background
        self._placing: dict[int, asyncio.Task[bool]] = {}

    async def admit(self, whole: Piece, preload: bool = False) -> bool:
        """Store a block that has come from the origin, if the ledger wants it."""
        manifest = whole.manifest
        if self._cell not in self._membership.active:
            return False
        stripe = self._store.ledger.admit(manifest.block, manifest.length)
        if preload:
            stripe = self._store.ledger.stripe_for(manifest.block, manifest.length, protected=True)
        return stripe is not None and await self.place(manifest, whole.content, stripe)

    async def count(self, block: int, hits: int = 1, length: int | None = None) -> None:
        """Note reads of a block whose home this is, and recode it if it has earned that."""
        if self._store.ledger.role(block) is not Role.HOME:
            return
        if length is None:
            if (manifest := await self._store.manifest(block)) is None:
                return
            length = manifest.length
        if stripe := self._store.ledger.hit(block, length, hits):
            await self.recode(block, stripe)

    async def recode(self, block: int, stripe: Stripe) -> None:
        if block in self._placing or (piece := await self._store.get((block, Role.HOME))) is None:
            return
        if not self.can_reach(stripe) and piece.manifest.protected:
            return  # the sweep will see to it
        if (gathered := await self._gatherer.block(piece)) and block not in self._placing:
            await self.place(piece.manifest, gathered.content, stripe)

    def can_reach(self, stripe: Stripe) -> bool:
        return stripe.cells[0] == self._cell and all(map(self._membership.answers, stripe.cells))

    async def place(self, earlier: Manifest, content: Content, stripe: Stripe) -> bool:
        """Lay a block out anew, and clear its earlier place. Failing the stripe, it stays whole here."""
        block = earlier.block
        while block in self._placing:
            await asyncio.wait([self._placing[block]])
        manifest = Manifest(earlier.head, earlier.index, earlier.digest, (self._cell,))
        whole = Piece(replace(manifest, protected=len(stripe.cells) > 1), memoryview(content))
        self.in_hand[block] = whole
        self._placing[block] = self._background.start(self._place(whole, stripe, earlier))
        return await asyncio.shield(self._placing[block])

    async def place_pulled(self, own: Piece, stripe: Stripe, target: str) -> bool:
        """Keep the home's own packets, and have all the members fetch theirs from the origin at once."""
        if not await self.keep(own, Role.HOME):
            return False
        others = [
            fragment_manifest(own.manifest, stripe, position) for position in range(1, len(stripe.cells))
        ]
        replies = await asyncio.gather(
            *(self._peers.call(each.holder, Put(Piece(each, memoryview(b"")), target)) for each in others)
        )
        if all(reply == Verdict(keep=True) for reply in replies):
            return True
        await self.retire(own.manifest)
        return False

    async def keep(self, piece: Piece, role: Role) -> bool:
        """Store one piece here, and finish the evictions that made room for it."""
        if self._purges.strikes(piece.manifest.head):
            return False
        kept, evictions = await self._store.put(piece, role)
        await self._deliver(evictions)
        return kept

    async def retire(self, manifest: Manifest) -> None:
        """Remove a placement from all its cells."""
        await self._drop(manifest, manifest.cells)

    async def _place(self, whole: Piece, stripe: Stripe, earlier: Manifest) -> bool:
        block = earlier.block
        try:
            held = await self._store.manifest(block)
            placed = max(time.time(), earlier.placed + _TICK, held.placed + _TICK if held else 0)
            whole = Piece(replace(whole.manifest, placed=placed), whole.payload)
            spread = len(stripe.cells) > 1 and self.can_reach(stripe) and await self._spread(whole, stripe)
            if not spread:
                whole = Piece(replace(whole.manifest, placed=placed + _TICK), whole.payload)
                if not await self.keep(whole, Role.HOME):
                    return False
            cells = stripe.cells if spread else (self._cell,)
            for old in {earlier.placed: earlier, **({held.placed: held} if held else {})}.values():
                await self._drop(old, [cell for cell in old.cells if cell not in cells])
            return True
        finally:
            del self._placing[block], self.in_hand[block]

    async def _spread(self, whole: Piece, stripe: Stripe) -> bool:
        own, *others = await asyncio.to_thread(_fragments, whole, stripe)
        if not await self.keep(own, Role.HOME):
            return False
        for piece in others:
            if await self._peers.call(piece.manifest.holder, Put(piece)) != Verdict(keep=True):
                await self._drop(own.manifest, stripe.cells[1:])
                return False
        return True

    async def _drop(self, manifest: Manifest, cells: Sequence[str]) -> None:
        if cells:
            await self._peers.call_all(
                cells, Drop(block_name(manifest.block), manifest.placed, manifest.cells[0])
            )

    async def _deliver(self, evictions: Sequence[Eviction]) -> None:
        for eviction in evictions:
            if len(eviction.cells) > 1:
                drop = Drop(block_name(eviction.block), time.time())
                await self._peers.call_all(eviction.cells[1:], drop)


def fragment_manifest(manifest: Manifest, stripe: Stripe, position: int) -> Manifest:
    return replace(
        manifest,
        cells=tuple(stripe.cells),
        position=position,
        symbols=stripe.symbols,
        systematic=stripe.systematic,
        ids=tuple(stripe.ids[position]),
        protected=True,
    )


def _fragments(whole: Piece, stripe: Stripe) -> list[Piece]:
    manifests = [fragment_manifest(whole.manifest, stripe, position) for position in range(len(stripe.cells))]
    if stripe.symbols == 1:
        return [Piece(manifest, whole.payload) for manifest in manifests]
    return [Piece(each, memoryview(each.code.encode(whole.payload, each.ids))) for each in manifests]
