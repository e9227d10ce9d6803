"""Cooperative download, as a block's home leads it: each cell fetches only its own packets."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from cellcache.placement import Ledger, Role, block_id
from cellcache.sizes import block_length
from cellcache_services.cell.backhaul.origin_requests import OriginRequests
from cellcache_services.cell.backhaul.packets import pull_fragment
from cellcache_services.cell.backhaul.upstream import OriginFault
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer, fragment_manifest
from cellcache_services.cell.protocol import Pull, Put, Verdict
from cellcache_services.cell.storage.pieces import Manifest, Piece
from cellcache_services.cell.tasks import Flights


class CooperativeDownload:
    """It spreads a fetch over the cells' links.

    It costs the redundancy in backhaul, and a wait for each block.
    """

    def __init__(self, ledger: Ledger, peers: Peers, placer: Placer, origin: OriginRequests) -> None:
        self._ledger = ledger
        self._peers = peers
        self._placer = placer
        self._origin = origin
        self._pulls: Flights[bool] = Flights()

    async def pull(self, call: Pull) -> bool:
        """Whether all cells have their packets. False if the group, the origin or the object rules it out."""
        want = call.want
        if (
            self._ledger.rules.placement == "shared"
            and want.key == want.target
            and self._origin.upstream.routes.of(want.key) is self._origin.upstream.routes.default
            and not self._origin.settings_of(want).check_access
            and "authorization" not in want.headers
        ):
            with suppress(OriginFault):
                return (await self._pulls.once((want.key, call.index), lambda: self._pull(call)))[0]
        return False

    async def _pull(self, call: Pull) -> bool:
        want = call.want
        response, head = await self._origin.head(want)
        length = block_length(head.size, call.index)
        if (
            response.status != 200
            or self._origin.why_not_stored(want, response.status, response.headers)
            or head.variant
            or not head.ranged
            or length <= 0
        ):
            return False
        stripe = self._ledger.stripe_for(block_id(want.key, call.index), length, protected=True)
        if len(stripe.cells) == 1 or not self._placer.can_reach(stripe):
            return False
        manifest = fragment_manifest(
            Manifest(head, call.index, "", (), placed=self._peers.clock.now()), stripe, 0
        )
        own = await pull_fragment(self._origin.upstream, manifest, want.target)
        manifest = replace(manifest, digest=own.manifest.digest)
        if not await self._placer.keep(own, Role.HOME):
            return False
        others = [fragment_manifest(manifest, stripe, position) for position in range(1, len(stripe.cells))]
        replies = await asyncio.gather(
            *(
                self._peers.call(each.holder, Put(Piece(each, memoryview(b"")), want.target))
                for each in others
            )
        )
        if all(reply == Verdict(keep=True) for reply in replies):
            return True
        await self._placer.drop(manifest.block, manifest, manifest.cells)
        return False
