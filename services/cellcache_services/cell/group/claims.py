"""Asks the homes of an object's blocks which cell fills each, so that a group fetches a block once."""

import asyncio
from collections import defaultdict
from typing import NamedTuple

from cellcache.placement import block_id
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import Claim, Fillers

WINDOW = 64
"""The most blocks that are claimed at once."""
_WAIT_SECONDS = 0.25
UNKNOWN = "?"


class Claimant(NamedTuple):
    """The cell that has claimed a block, and the home's stamp on that claim."""

    cell: str
    stamp: float = 0


NOBODY = Claimant("")


class Claims:
    def __init__(self, membership: Membership, peers: Peers) -> None:
        self.cell = membership.cell
        self._membership = membership
        self._peers = peers

    async def filler(self, key: str, index: int, instead_of: Claimant) -> Claimant:
        """The cell that is to fill a missing block: this one, unless another has claimed it."""
        call = Claim(key, [index], self.cell, instead_of=instead_of.cell, stamp=instead_of.stamp)
        reply = await self._peers.call_home(block_id(key, index), call)
        return Claimant(reply.cells[0], reply.stamp) if isinstance(reply, Fillers) else Claimant(self.cell)

    async def fillers(
        self, key: str, version: str, indexes: range, take: bool = True, instead_of: str = ""
    ) -> list[str]:
        """For each block its filler, nothing if it is stored, or `UNKNOWN` if its home is slow to say."""
        by_home = defaultdict(list)
        for index in indexes:
            by_home[self._membership.home(block_id(key, index))].append(index)
        asking = {
            home: self._peers.ask(home, Claim(key, listed, self.cell, version, take, instead_of))
            for home, listed in by_home.items()
        }
        if asking:
            await asyncio.wait(asking.values(), timeout=_WAIT_SECONDS)
            if take:  # the first block is needed now, so its home is worth waiting for
                await next(iter(asking.values()))
        found: dict[int, str] = {}
        for home, reply in asking.items():
            if reply.done() and isinstance(fillers := reply.result(), Fillers):
                found.update(zip(by_home[home], fillers.cells, strict=False))
        return [found.get(index, UNKNOWN) for index in indexes]
