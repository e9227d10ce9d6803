"""A cell as the home of a block: it says how the block is stored, or which cell is filling it."""

import asyncio
import time
from collections import OrderedDict
from contextlib import suppress

from msgspec.structs import replace

from cellcache.placement import block_id
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import (
    Claim,
    Expect,
    Fillers,
    Holdings,
    Holds,
    Located,
    Lookup,
    MarkStale,
    Nothing,
    Offer,
    Refresh,
    Touch,
    named_block,
)
from cellcache_services.cell.storage.store import Store

CLAIM_SECONDS = 60
_MOST_CLAIMS = 32_768
_SEARCH_SECONDS = 0.5
_WORTH_STORING_SECONDS = 60
"""A refreshed head with a shorter lifetime does not repay a write."""


class Home:
    """Any cell acts as a block's home when a reader cannot reach the cells ranked before it."""

    def __init__(
        self, store: Store, catalogue: Catalogue, membership: Membership, peers: Peers, placer: Placer
    ) -> None:
        self._store = store
        self._catalogue = catalogue
        self._membership = membership
        self._peers = peers
        self._placer = placer
        self._claims: OrderedDict[int, tuple[str, float]] = OrderedDict()

    async def lookup(self, call: Lookup) -> Located | Nothing:
        block = block_id(call.key, call.index)
        piece = await self._placer.open(block)
        newest = self._catalogue.learn(piece.manifest.head) if piece else None
        if piece and newest and newest.key == call.key:
            manifest = piece.manifest
            if manifest.head.version == (call.version or newest.version):
                if not call.version and newest is not manifest.head:
                    manifest = replace(manifest, head=newest)
                return Located(manifest, piece.own_part(call.start, call.stop))  # type: ignore[arg-type]
        return await self._search(block, call) if call.search else Nothing()

    async def claim(self, call: Claim) -> Fillers:
        """A claim is only a hint of whom to ask.

        So it needs no release, and losing it costs at most a fetch.
        """
        blocks = [block_id(call.key, index) for index in call.indexes]
        stored = set() if call.version is None else await self._stored(blocks, call.key, call.version)
        now, fillers, until = time.monotonic(), [], 0.0
        for block in blocks:
            filler, until = self._claims.get(block, ("", 0))
            void = until < now or (filler == call.instead_of and call.stamp in (0, until))
            if block in stored:
                filler = ""
            elif void or filler == call.cell or not self._membership.answers(filler):
                filler = call.cell
                if call.take:
                    self._claims[block] = filler, now + CLAIM_SECONDS
                    self._claims.move_to_end(block)
            fillers.append(filler)
        while self._claims and (
            len(self._claims) > _MOST_CLAIMS or next(iter(self._claims.values()))[1] < now
        ):
            self._claims.popitem(last=False)
        return Fillers(fillers, until)

    async def holds(self, call: Holds) -> Holdings:
        """From the ledger alone, so that asking about thousands reads no disk."""
        blocks = (block_id(key, index) for key, index in call.blocks)
        return Holdings([block in self._placer.in_hand or bool(self._store.slot(block)) for block in blocks])

    async def receive(self, offer: Offer) -> bool:
        """Whether a block from a fill is stored in the end."""
        head = offer.piece.manifest.head
        newest = self._catalogue.learn(head)
        if newest is None or newest.version != head.version:
            return False
        placing = self._placer.queue.submit(self._placer.admit, offer)
        return bool(placing and await asyncio.shield(placing))

    async def touch(self, call: Touch) -> None:
        block = named_block(call.block)
        entry = None if call.length else await self._store.entry(block)
        self._placer.count(block, entry.length if entry else call.length, call.count)

    async def expect(self, call: Expect) -> None:
        for name in call.blocks:
            self._store.ledger.expect(named_block(name))

    async def mark_stale(self, call: MarkStale) -> None:
        self._catalogue.mark_stale(call.key)

    async def refresh(self, call: Refresh) -> None:
        head = self._catalogue.learn(call.head)
        if head and self._catalogue.freshness(head).lifetime >= _WORTH_STORING_SECONDS:
            await self._store.refresh(block_id(head.key, call.index), head)

    async def _stored(self, blocks: list[int], key: str, version: str) -> set[int]:
        stored = {block for block in blocks if block in self._placer.in_hand}
        with suppress(OSError):
            entries = await self._store.entries(blocks)
            stored.update(
                block for block, each in entries.items() if each.key == key and version in ("", each.version)
            )
        return stored

    async def _search(self, block: int, call: Lookup) -> Located | Nothing:
        """A block placed before the group changed is read where it lies, until the sweep moves it."""
        call = replace(call, search=False, start=0, stop=0)
        holders = filter(self._membership.answers, self._membership.earlier_holders(block))
        if asking := [self._peers.ask(cell, call) for cell in holders]:
            await asyncio.wait(asking, timeout=_SEARCH_SECONDS)
        for reply in asking:
            if reply.done() and isinstance(located := reply.result(), Located):
                return located
        return Nothing()
