"""Writes blocks to the group, behind the responses: admission, coding, copies and eviction."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager

from msgspec.structs import replace

from cellcache.coding.shares import source_runs
from cellcache.placement import MAX_DEMOTIONS, Role, Stripe
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Drop, Offer, Put, Verdict, block_name
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.index import Entry
from cellcache_services.cell.storage.pieces import (
    Content,
    Manifest,
    OpenPiece,
    Part,
    Piece,
    digest_of,
    in_memory,
)
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tasks import Background, WorkQueue

TICK = 1e-6
"""Between two placements of one block."""
_DEADLINE_SECONDS = 30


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
        metrics: Metrics,
    ) -> None:
        self.in_hand: dict[int, OpenPiece] = {}
        """The blocks being placed, whole, so that a read need not wait for their fragments."""
        self.queue = WorkQueue(background, metrics, workers=8, limit=32, seconds=_DEADLINE_SECONDS)
        """Jobs that hold a block in memory while they wait: admissions and copies."""
        self.recodings = WorkQueue(background, metrics, workers=4, limit=4096, seconds=_DEADLINE_SECONDS)
        """Those that hold none."""
        self._cell = membership.cell
        self._store = store
        self._peers = peers
        self._membership = membership
        self._gatherer = gatherer
        self._purges = purges
        self._placing: dict[int, asyncio.Event] = {}
        self._is_demoting = False

    async def open(self, block: int) -> OpenPiece | None:
        """This cell's part of a block's stripe, or the whole block while it is being placed."""
        return self.in_hand.get(block) or await self._store.open(block) or self.in_hand.get(block)

    async def admit(self, offer: Offer) -> bool:
        """Store a block that has come from the origin, if the ledger wants it."""
        manifest, ledger = offer.piece.manifest, self._store.ledger
        block, length, requests = manifest.block, manifest.length, offer.requests
        held = await self.open(block)
        if held and held.manifest.head.version == manifest.head.version and await self._is_readable(held):
            self.count(block, length, requests)
            return True
        if self._cell not in self._membership.active:
            return False
        stripe, requests = ledger.admit(block, length), requests - 1
        while stripe is None and requests > 0:
            stripe, requests = ledger.admit(block, length), requests - 1
        if offer.preload:
            stripe = ledger.stripe_for(block, length, protected=True)
        if stripe is None or not await self.place(replace(manifest, cells=()), offer.piece.payload, stripe):
            return False
        self.review_protection()
        if requests > 0:
            self.count(block, length, requests)
        return True

    def count(self, block: int, length: int, hits: int) -> bool:
        """Note requests for a block, and have it recoded if it has earned that.

        False if this is not its home.
        """
        if self._store.ledger.role(block) is not Role.HOME:
            return False
        if stripe := self._store.ledger.hit(block, length, hits):
            self.recodings.submit(self._recode, block, stripe)
        return True

    def consider_copy(self, manifest: Manifest, parts: Sequence[Part]) -> None:
        """After a read from other cells: keep the block here too, if the ledger says that this pays."""
        if self._cell in self._membership.active and self._store.ledger.wants_copy(
            manifest.block, manifest.length, len(manifest.cells) > 1
        ):
            self.queue.submit(self._copy, manifest, parts)

    def can_reach(self, stripe: Stripe) -> bool:
        return stripe.cells[0] == self._cell and all(map(self._membership.answers, stripe.cells))

    @asynccontextmanager
    async def placing(self, earlier: Manifest, content: Content | None) -> AsyncIterator[None]:
        """Admits one placement of a block at a time, and meanwhile serves the block from its `content`."""
        block = earlier.block
        while block in self._placing:
            await self._placing[block].wait()
        self._placing[block] = asyncio.Event()
        if content is not None:
            self.in_hand[block] = OpenPiece(self._whole(earlier), memoryview(content))
        try:
            yield
        finally:
            self.in_hand.pop(block, None)
            self._placing.pop(block).set()

    def is_placing(self, block: int) -> bool:
        return block in self._placing

    async def place(self, earlier: Manifest, content: Content, stripe: Stripe) -> bool:
        """Write the block to a new stripe, then delete the old one.

        If a member refuses, keep it whole here.
        """
        async with self.placing(earlier, content):
            held = await self._store.entry(earlier.block)
            placed = max(self._peers.clock.now(), earlier.placed + TICK, held.placed + TICK if held else 0)
            manifest = replace(self._whole(earlier), placed=placed, protected=stripe.protected)
            cells = stripe.cells
            spread = None
            if stripe.protected and self.can_reach(stripe):
                spread = await self._spread(manifest, content, stripe)
            if not spread:
                cells = (self._cell,)
                if spread is False and not self._store.ledger.must_spread(earlier.block):
                    manifest = replace(manifest, protected=False)  # or every sweep would ask again
                if not await self.keep(
                    Piece(replace(manifest, placed=placed + TICK), memoryview(content)), Role.HOME
                ):
                    return False
            await self.drop(earlier.block, earlier, set(earlier.cells).difference(cells))
            if held and held.placed != earlier.placed:
                await self.drop(earlier.block, held, set(held.cells).difference(cells))
            return True

    async def keep(self, piece: Piece, role: Role, extends: bool = False) -> bool:
        """Store one piece here. Then have the other cells of the stripes that it evicts drop theirs."""
        if self._purges.is_purged(piece.manifest.head):
            return False
        kept, evictions = await self._store.put(piece, role, extends)
        if dropping := [
            self._peers.ask(cell, Drop(block_name(eviction.block), self._peers.clock.now()))
            for eviction in evictions
            for cell in eviction.cells[1:]
        ]:
            await asyncio.wait(dropping, timeout=self._peers.timeout)
        return kept

    async def drop(self, block: int, placement: Manifest | Entry, cells: Iterable[str]) -> None:
        """Remove a placement from some of its cells."""
        if cells:
            await self._peers.call_all(cells, Drop(block_name(block), placement.placed, placement.cells[0]))

    def _whole(self, manifest: Manifest) -> Manifest:
        return Manifest(manifest.head, manifest.index, manifest.digest, (self._cell,))

    async def _is_readable(self, held: OpenPiece) -> bool:
        """A block may have been fetched again because too few of its fragments are left."""
        return not self._purges.is_purged(held.manifest.head) and bool(
            await self._content(held.manifest, held)
        )

    async def _content(
        self, manifest: Manifest, own: OpenPiece | None, parts: Sequence[Part] = ()
    ) -> Content | None:
        """The whole block, checked, from `parts` if they are all of it."""
        if sum(map(len, parts)) != manifest.length:
            gathered = await self._gatherer.range(manifest, 0, manifest.length, own)
            parts = gathered.parts if gathered else ()
        content = in_memory(parts[0]) if len(parts) == 1 else b"".join(map(in_memory, parts))
        return content if digest_of(content) == manifest.digest else None

    async def _recode(self, block: int, stripe: Stripe) -> None:
        if (
            block in self._placing
            or (own := await self._store.open(block)) is None
            or len(own.manifest.cells) > 1
        ):
            return
        if not self.can_reach(stripe) and own.manifest.protected:
            return  # the sweep will see to it
        if (content := await self._content(own.manifest, own)) and block not in self._placing:
            await self.place(own.manifest, content, stripe)
            self.review_protection()

    def review_protection(self) -> None:
        if not self._is_demoting and self._store.ledger.overprotected() is not None:
            self.recodings.submit(self._demote)

    async def _demote(self) -> None:
        """Make whole again the blocks that no longer earn their redundancy."""
        if self._is_demoting:
            return
        self._is_demoting = True
        try:
            for _ in range(MAX_DEMOTIONS):
                block = self._store.ledger.overprotected()
                if block is None or block in self._placing or (own := await self._store.open(block)) is None:
                    return
                content = await self._content(own.manifest, own)
                if content is None or block in self._placing or self._store.slot(block) is None:
                    return
                if not await self.place(own.manifest, content, Stripe.replicas(self._cell)):
                    return
        finally:
            self._is_demoting = False

    async def _copy(self, manifest: Manifest, parts: Sequence[Part]) -> None:
        if manifest.block not in self._store.ledger.copied and (
            content := await self._content(manifest, None, parts)
        ):
            await self.keep(Piece(self._whole(manifest), memoryview(content)), Role.COPY)

    async def _spread(self, whole: Manifest, content: Content, stripe: Stripe) -> bool | None:
        """False if a cell refuses its fragment, and None if one does not answer."""
        own, *others = await asyncio.to_thread(_fragments, whole, content, stripe)
        if not await self.keep(own, Role.HOME):
            return False
        for piece in others:
            reply = await self._peers.call(piece.manifest.holder, Put(piece))
            if reply != Verdict(keep=True):
                await self.drop(whole.block, own.manifest, stripe.cells[1:])
                return False if isinstance(reply, Verdict) else None
        return True


def fragment_manifest(manifest: Manifest, stripe: Stripe, position: int) -> Manifest:
    return replace(
        manifest,
        cells=tuple(stripe.cells),
        position=position,
        symbols=stripe.symbols,
        systematic=stripe.systematic,
        ids=tuple(stripe.ids[position]),
        protected=True,
        runs=source_runs(stripe.symbols, stripe.ids) if stripe.systematic else (),
    )


def _fragments(whole: Manifest, content: Content, stripe: Stripe) -> list[Piece]:
    manifests = [fragment_manifest(whole, stripe, position) for position in range(len(stripe.cells))]
    if stripe.symbols == 1:
        return [Piece(manifest, memoryview(content)) for manifest in manifests]
    return [Piece(each, memoryview(each.code.encode(content, each.ids))) for each in manifests]
