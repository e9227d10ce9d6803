"""The reconciler: compares the index with the group, and mends stripes, moves blocks and removes orphans."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

from cellcache.placement import Role
from cellcache_services.cell.clock import Clock
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.group.repair import Repair
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Adopt, Check, Held, Verdict, block_name
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.index import Entry
from cellcache_services.cell.storage.pieces import Manifest
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.storage.upkeep import pages
from cellcache_services.cell.tasks import wait_for_event

_RESTING_SHARE = 50  # a routine sweep rests this many times as long as it worked
_FULL_EVERY = 10


class Sweep:
    """It reads a piece only once the index shows that something is wrong with its stripe."""

    def __init__(
        self,
        store: Store,
        membership: Membership,
        peers: Peers,
        placer: Placer,
        repair: Repair,
        purges: PurgeLog,
        metrics: Metrics,
    ) -> None:
        self.due = asyncio.Event()
        """Set it to have a sweep start now."""
        self.pending = 0
        """Blocks found wanting and not yet put right."""
        self._cell = membership.cell
        self._store = store
        self._membership = membership
        self._peers = peers
        self._placer = placer
        self._repair = repair
        self._purges = purges
        self._metrics = metrics
        self._retries = self._since_full = 0

    async def run_and_rest(self, seconds: float) -> None:
        """Work left over is tried again after a second, then two, and so on up to the usual rest."""
        await self._store.loaded.wait()
        self._since_full = 0 if self.due.is_set() or self.pending else (self._since_full + 1) % _FULL_EVERY
        self.due.clear()
        clock = asyncio.get_running_loop().time
        began = clock()
        with suppress(OSError):  # the disk has stalled, or the index is being rebuilt
            await self.run(full=not self._since_full)
        self._retries = self._retries + 1 if self.pending else 0
        rest = min(seconds, 2 ** min(self._retries - 1, 10)) if self.pending else seconds
        if await wait_for_event(self.due, max(rest, min(_RESTING_SHARE * (clock() - began), 20 * rest))):
            self._retries = 0

    async def run(self, full: bool = True) -> None:
        """Unless it is `full`, it checks only stripes: a whole block goes astray only when homes change."""
        unfinished = 0
        alone = self._membership.active.keys() == {self._cell}
        await self._store.writer.run(int)
        async for page in pages(self._store, protected=not full, besides=self._cell if alone else ""):
            wanting = await self._wanting(each for each in page if each.slot[1] is not Role.COPY)
            self.pending = unfinished + len(wanting)
            for entry in wanting:
                if await self._put_right(entry):
                    self.pending -= 1
            unfinished = self.pending
        self.pending = unfinished
        if self._membership.active and self._cell not in self._membership.active:
            for slot in self._store.slots(Role.COPY):
                self._store.discard(slot)

    async def adopt(self, manifest: Manifest) -> bool:
        """As the home, answer a cell that holds a piece we did not place: should it keep it for now?"""
        block = manifest.block
        if self._purges.is_purged(manifest.head):
            return False
        if (
            self._placer.is_placing(block)
            or self._home(block) != self._cell
            or not self._store.loaded.is_set()
        ):
            return True
        if piece := await self._store.open(block):
            own = piece.manifest
            if own.placed == manifest.placed and own.cells[0] == self._cell:
                return True
            if own.placed != manifest.placed and _supersedes(own, manifest, self._peers.clock):
                return False
        return await self._repair.restore(manifest) is not False

    def _home(self, block: int) -> str | None:
        return next(iter(self._membership.ranking(block)), None)

    async def _wanting(self, entries: Iterable[Entry]) -> list[Entry]:
        """A home checks that its members hold their parts; a member, that its home knows of the block."""
        wanting: dict[int, Entry] = {}
        questions: dict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            home = self._home(block := entry.slot[0])
            if home is None or self._placer.is_placing(block):
                continue
            if home != entry.cells[0] or (home == self._cell and self._is_short(entry)):
                wanting[block] = entry
            else:
                for cell in entry.cells[1:] if home == self._cell else (home,):
                    questions[cell].append(entry)
        for missing in await asyncio.gather(*(self._missing_at(*question) for question in questions.items())):
            wanting.update((entry.slot[0], entry) for entry in missing)
        return list(wanting.values())

    def _is_short(self, entry: Entry) -> bool:
        if not all(map(self._membership.active.__contains__, entry.cells)):
            return True
        if not entry.protected or len(entry.cells) > self._membership.rules.survive + 1:
            return False
        stripe = self._store.ledger.stripe_for(entry.slot[0], entry.length, protected=True)
        return len(stripe.cells) > len(entry.cells)

    async def _missing_at(self, cell: str, entries: Sequence[Entry]) -> list[Entry]:
        reply = await self._peers.call(
            cell, Check([(block_name(each.slot[0]), each.placed) for each in entries])
        )
        if not isinstance(reply, Held):
            return []
        return [entry for entry, held in zip(entries, reply.held, strict=True) if not held]

    async def _put_right(self, entry: Entry) -> bool:
        """Whether that is done; if not, a later sweep tries again."""
        block = entry.slot[0]
        if not await self._still_held(entry) or (home := self._home(block)) is None:
            return True
        if self._went_with_its_home(entry):
            keep = not await self._missing_at(entry.cells[0], [entry])
        elif (piece := await self._store.open(block)) is None:
            keep = True
        elif home == self._cell:
            keep = await self._repair.restore(piece.manifest) is not False
        else:
            keep = await self._peers.call(home, Adopt(piece.manifest)) != Verdict(keep=False)
        if not await self._still_held(entry):
            return True
        if not keep:
            self._metrics.orphans += 1
            self._store.discard(entry.slot)
        return not keep

    def _went_with_its_home(self, entry: Entry) -> bool:
        """When a plan splits a stripe, its home's new group takes the block and the rest wait for that."""
        return entry.cells[0] not in self._membership.members and self._membership.answers(entry.cells[0])

    async def _still_held(self, entry: Entry) -> bool:
        held = await self._store.entry(entry.slot[0])
        return held is not None and held.placed == entry.placed


def _supersedes(own: Manifest, other: Manifest, clock: Clock) -> bool:
    """Of two placements the newer version wins; then the later, unless only the other is protected."""
    if own.head.version != other.head.version:
        return clock.rank(own.head.requested) >= clock.rank(other.head.requested)
    return own.placed > other.placed and (own.protected or not other.protected)
