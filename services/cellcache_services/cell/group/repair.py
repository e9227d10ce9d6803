"""Restores one block's stripe from its surviving pieces, writing only the packets that are missing."""

import asyncio

from msgspec.structs import replace

from cellcache.coding.shares import Shares, mended_ids
from cellcache.placement import Ledger, Stripe
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import TICK, Placer, fragment_manifest
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Amend, Located, Lookup, Verdict
from cellcache_services.cell.storage.pieces import Content, Manifest, Piece
from cellcache_services.cell.tasks import Flights
from cellcache_services.runtime.rate import RateLimiter


class Repair:
    """Runs at the block's home, at a limited rate, and never asks the origin."""

    def __init__(
        self,
        ledger: Ledger,
        membership: Membership,
        peers: Peers,
        gatherer: Gatherer,
        placer: Placer,
        rate: RateLimiter,
        metrics: Metrics,
    ) -> None:
        self._ledger = ledger
        self._membership = membership
        self._peers = peers
        self._gatherer = gatherer
        self._placer = placer
        self._rate = rate
        self._metrics = metrics
        self._running: Flights[bool | None] = Flights()

    async def restore(self, manifest: Manifest) -> bool | None:
        """True if the block is placed anew, False if it is past saving, None if that has to wait."""
        outcome, led = await self._running.once(manifest.block, lambda: self._restore(manifest))
        return outcome if led else None

    async def _restore(self, manifest: Manifest) -> bool | None:
        stripe = self._ledger.stripe_for(manifest.block, manifest.length, manifest.protected)
        if not self._placer.can_reach(stripe) or self._is_hopeless(manifest):
            return None
        held = await self._held(manifest, stripe)
        shares = await asyncio.to_thread(self._mended, manifest, stripe, held)
        content = None
        if shares != held:
            await self._rate.take(manifest.length)
            if (decoded := await self._gatherer.decode(manifest, {}, stripe.cells)) is None:
                return None if self._away(manifest) else False  # a cell that is away may bring the rest back
            content = decoded.content
        if self._placer.is_placing(manifest.block):
            return None
        if not (shares and await self._amend(manifest, content, replace(stripe, ids=shares), held)):
            if content is None:
                return None
            if not await self._placer.place(manifest, content, stripe):
                return False
            self._metrics.repair_bytes += sum(
                stripe.piece_size(len(content), n) for n in range(len(stripe.cells))
            )
        if manifest.protected and manifest.cells[0] != stripe.cells[0]:
            self._ledger.take_over(manifest.block)
        self._placer.review_protection()  # fewer cells need more redundancy for each block
        self._metrics.repairs += 1
        return True

    async def _held(self, manifest: Manifest, stripe: Stripe) -> Shares:
        """The packets of this block that each cell of the wanted stripe has now."""
        call = Lookup(manifest.head.key, manifest.index, manifest.head.version, search=False)
        return tuple(
            reply.manifest.ids
            if isinstance(reply, Located) and reply.manifest.combines_with(manifest)
            else ()
            for reply in await self._peers.call_all(stripe.cells, call)
        )

    def _mended(self, manifest: Manifest, stripe: Stripe, held: Shares) -> Shares | None:
        same_code = (stripe.symbols, stripe.systematic) == (manifest.symbols, manifest.systematic)
        if not (same_code and stripe.protected and self._peers.on_protocol_1.isdisjoint(stripe.cells)):
            return None
        survive = min(self._membership.rules.survive, len(stripe.cells) - 1)
        return mended_ids(stripe.symbols, held, stripe.ids, survive if stripe.systematic else None)

    async def _amend(self, earlier: Manifest, content: Content | None, stripe: Stripe, held: Shares) -> bool:
        mended = replace(earlier, placed=max(self._peers.clock.now(), earlier.placed + TICK))
        async with self._placer.placing(earlier, content):
            for position, cell in enumerate(stripe.cells):
                manifest = fragment_manifest(mended, stripe, position)
                packets: Content = b""
                if content and (missing := manifest.ids[len(held[position]) :]):
                    packets = (
                        content
                        if manifest.whole
                        else await asyncio.to_thread(manifest.code.encode, content, missing)
                    )
                if await self._peers.call(cell, Amend(Piece(manifest, memoryview(packets)))) != Verdict(
                    keep=True
                ):
                    return False
                self._metrics.repair_bytes += len(packets)
            await self._placer.drop(earlier.block, earlier, set(earlier.cells).difference(stripe.cells))
        return True

    def _away(self, manifest: Manifest) -> int:
        membership = self._membership
        return sum(cell in membership.urls and not membership.answers(cell) for cell in manifest.cells)

    def _is_hopeless(self, manifest: Manifest) -> bool:
        """Whether too many of a stripe's cells are away for gathering to be worth its traffic."""
        if manifest.whole or not (away := self._away(manifest)):
            return False
        if manifest.systematic:
            return away > max(1, self._membership.rules.survive)
        return (len(manifest.cells) - away) * (len(manifest.ids) + 1) < manifest.symbols
