"""The hit path: a stored block comes from this cell's disk, or else from its group."""

import asyncio
from collections import Counter, defaultdict

from cellcache.http.heads import Head
from cellcache.placement import block_id
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.gatherer import Gathered, Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import MAX_BATCH, Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import Expect, Located, Lookup, MarkStale, Touch, Want, block_name
from cellcache_services.cell.storage.pieces import Manifest
from cellcache_services.cell.storage.store import Store

TOUCH_SECONDS = 0.1


class Blocks:
    """It only reads. What a hit earns, such as a stripe or a copy, is left to the placer's queue."""

    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        membership: Membership,
        peers: Peers,
        gatherer: Gatherer,
        placer: Placer,
    ) -> None:
        self._here = (membership.cell,)
        self._store = store
        self._catalogue = catalogue
        self._membership = membership
        self._peers = peers
        self._gatherer = gatherer
        self._placer = placer
        self._touches: Counter[tuple[int, int]] = Counter()
        self._announcements: dict[str, list[str]] = defaultdict(list)

    async def find(self, want: Want, index: int) -> Head | None:
        """The newest head under which a block is stored, fresh or not."""
        block, found = block_id(want.key, index), None
        for copy in (True, False):
            piece = await self._store.open(block, copy)
            found = (self._newest(piece.manifest.head, want.key) if piece else None) or found
            if found and self._catalogue.is_fresh(found, want.headers):
                return found
        reply = await self._peers.call_home(block, Lookup(want.key, index))
        if isinstance(reply, Located):
            return self._newest(reply.manifest.head, want.key)
        return found

    async def read(self, head: Head, index: int, start: int, stop: int, counts: bool) -> Gathered | None:
        """A range of a block in one version. `counts` says that this is a new request."""
        store, block = self._store, block_id(head.key, index)
        copy = await store.open(block, copy=True) if block in store.ledger.copied or store.loading else None
        if copy and self._matches(manifest := copy.manifest, head):
            if counts:
                self.touch(block, manifest.length, store.ledger.copy_hit(block))
            return Gathered((copy.payload[start:stop],), self._here, manifest.digest)
        gathered, own = None, store.open_now(block) or await store.open(block)
        if own and self._matches(manifest := own.manifest, head):
            if manifest.symbols <= 1:
                gathered = Gathered((own.payload[start:stop],), self._here, manifest.digest)
            else:
                gathered = await self._gatherer.range(manifest, start, stop, own)
        if gathered is None:
            reply = await self._peers.call_home(block, Lookup(head.key, index, head.version, start, stop))
            if not isinstance(reply, Located) or not self._matches(manifest := reply.manifest, head):
                return None
            if (gathered := await self._gatherer.range(manifest, start, stop, first=reply.content)) is None:
                return None
        if counts:
            self._store.ledger.touch(block)
            self.touch(block, manifest.length)
            if gathered.sources != self._here:
                self._placer.consider_copy(manifest, gathered.parts)
        return gathered

    def touch(self, block: int, length: int, count: int = 1) -> None:
        """Count requests for a stored block: at once if this is its home, or else with the next batch."""
        if count and not self._placer.count(block, length, count):
            self._touches[block, length] += count

    def announce(self, key: str, index: int) -> None:
        """A viewer has come to a block. Tell the homes of what follows, with the next batch."""
        block = block_id(key, index)
        for cell in self._store.ledger.group.homes_ahead(block):
            self._announcements[cell].append(block_name(block))

    async def send_touches(self) -> None:
        touches, self._touches = self._touches, Counter()
        by_home = defaultdict(list)
        for (block, length), count in touches.items():
            by_home[self._membership.home(block)].append(Touch(block_name(block), count, length))
        sent = [
            self._peers.ask(home, *calls[start : start + MAX_BATCH])
            for home, calls in by_home.items()
            for start in range(0, len(calls), MAX_BATCH)
        ]
        announcements, self._announcements = self._announcements, defaultdict(list)
        sent += [self._peers.ask(cell, Expect(blocks)) for cell, blocks in announcements.items()]
        if sent:
            await asyncio.wait(sent, timeout=self._peers.timeout)

    async def mark_stale(self, key: str) -> None:
        """Have the whole group revalidate an object before its next use."""
        self._catalogue.mark_stale(key)
        await self._peers.call_all(self._membership.members.keys() - self._here, MarkStale(key))

    def _matches(self, manifest: Manifest, head: Head) -> bool:
        """The keys are compared in full, since two can share a block's id."""
        stored, purges = manifest.head, self._catalogue.purges
        return (
            stored.version == head.version
            and stored.key == head.key
            and (stored.purge_number >= purges.number or not purges.is_purged(stored))
        )

    def _newest(self, stored: Head, key: str) -> Head | None:
        newest = self._catalogue.learn(stored) if stored.key == key else None
        return newest if newest and newest.version == stored.version else None
