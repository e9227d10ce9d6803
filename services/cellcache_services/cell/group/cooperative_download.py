"""Cooperative download, as a block's home leads it: each cell fetches only its own packets."""

import time

from msgspec.structs import replace

from cellcache.http.heads import bypass
from cellcache.placement import Ledger, block_id
from cellcache.sizes import BLOCK_SIZE, block_length
from cellcache_services.cell.backhaul.fetcher import Fetcher, fill_headers
from cellcache_services.cell.backhaul.shares import pull_fragment
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.placer import Placer, fragment_manifest
from cellcache_services.cell.protocol import Read
from cellcache_services.cell.storage.pieces import Manifest, Piece


class CooperativeDownload:
    """It spreads a fetch over the cells' links, and costs the redundancy in backhaul."""

    def __init__(self, ledger: Ledger, membership: Membership, placer: Placer, upstream: Upstream) -> None:
        self._ledger = ledger
        self._membership = membership
        self._placer = placer
        self._upstream = upstream

    async def fetch(self, fetcher: Fetcher, want: Read) -> Piece | None:
        """The home's own fragment, once all have theirs. None if the group, origin or object rules it out."""
        if self._membership.rules.placement != "shared":
            return None
        if want.whole or want.refetch or want.key != want.target or "authorization" in want.headers:
            return None
        response = await self._upstream.ask("HEAD", want.target, fill_headers(want.headers))
        response.close()
        head = fetcher.head_of(response, response.length or 0)
        length = block_length(head.size, want.index)
        if (
            bypass(want.headers, response.status, response.headers)
            or head.variant
            or not (head.version and length)
        ):
            return None
        if want.pinned and want.head and want.head.version != head.version:
            return None
        stripe = self._ledger.stripe_for(block_id(want.key, want.index), length, protected=True)
        if len(stripe.cells) == 1 or not self._placer.can_reach(stripe):
            return None
        manifest = fragment_manifest(Manifest(head, want.index, "", (), placed=time.time()), stripe, 0)
        try:
            own = await pull_fragment(self._upstream, manifest, want.target)
        except OriginFault:
            return None
        if head.size <= BLOCK_SIZE:
            own = own.under(replace(head, version=own.manifest.digest))
        return own if await self._placer.place_pulled(own, stripe, want.target) else None
