"""Keeps the disk in line with the group: repairs stripes, hands blocks to new homes, removes orphans."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence

from cellcache.placement import Role
from cellcache_services.cell.group.gatherer import Gatherer
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import Adopt, Check, Held, Verdict, block_name
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.disk import Slot
from cellcache_services.cell.storage.pieces import Manifest
from cellcache_services.cell.storage.store import Store
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import Flights, wait_for_event
from cellcache_services.runtime.rate import RateLimiter

_BATCH = 256
_RESTING_SHARE = 20  # a routine sweep rests this many times as long as it worked


class Sweep:
    """Repairs come from surviving pieces, at a limited rate, and never from the origin."""

    def __init__(
        self,
        store: Store,
        membership: Membership,
        peers: Peers,
        gatherer: Gatherer,
        placer: Placer,
        purges: PurgeLog,
        rate: RateLimiter,
        tally: Tally,
    ) -> None:
        self.due = asyncio.Event()
        """Set it to have a sweep start now."""
        self.pending = 0
        """Blocks found wanting and not yet put right."""
        self._cell = membership.cell
        self._store = store
        self._membership = membership
        self._peers = peers
        self._gatherer = gatherer
        self._placer = placer
        self._purges = purges
        self._rate = rate
        self._tally = tally
        self._retries = 0
        self._restoring: Flights[bool | None] = Flights()

    async def run_and_rest(self, seconds: float) -> None:
        """Work left over is tried again after a second, then two, and so on up to the usual rest."""
        self.due.clear()
        clock = asyncio.get_running_loop().time
        began = clock()
        await self.run()
        self._retries = self._retries + 1 if self.pending else 0
        rest = min(seconds, 2 ** min(self._retries - 1, 10)) if self.pending else seconds
        if await wait_for_event(self.due, max(rest, min(_RESTING_SHARE * (clock() - began), 10 * rest))):
            self._retries = 0

    async def run(self) -> None:
        unfinished = 0
        async for manifests in self._manifests(Role.HOME, Role.MEMBER):
            wanting = await self._wanting(manifests.values())
            self.pending = unfinished + len(wanting)
            for manifest in wanting:
                if await self._put_right(manifest):
                    self.pending -= 1
            unfinished = self.pending
        self.pending = unfinished
        if self._membership.active and self._cell not in self._membership.active:
            for slot in self._store.slots(Role.COPY):
                self._store.discard(slot)

    async def remove_purged(self) -> None:
        number = self._purges.number
        async for manifests in self._manifests(*Role):
            for slot, manifest in manifests.items():
                if self._purges.strikes(manifest.head):
                    self._store.discard(slot)
        await self._store.settled()
        self._purges.trim(number)

    async def scrub(self) -> None:
        """Read every piece, so that damage to one that nobody asks for is found too."""
        for slot in self._store.slots(*Role):
            await self._rate.take(await self._store.verify(slot))

    async def adopt(self, manifest: Manifest) -> bool:
        """As the home, answer a cell that holds a piece we did not place: should it keep it for now?"""
        if self._purges.strikes(manifest.head):
            return False
        if manifest.block in self._placer.in_hand or self._home(manifest) != self._cell:
            return True
        if own := await self._store.manifest(manifest.block):
            if own.placed == manifest.placed and own.cells[0] == self._cell:
                return True
            if own.placed != manifest.placed and _supersedes(own, manifest):
                return False
        return await self._restore(manifest) is None

    async def _manifests(self, *roles: Role) -> AsyncIterator[dict[Slot, Manifest]]:
        slots = self._store.slots(*roles)
        for start in range(0, len(slots), _BATCH):
            yield await self._store.manifests(slots[start : start + _BATCH])

    def _home(self, manifest: Manifest) -> str | None:
        return next(iter(self._membership.ranking(manifest.block)), None)

    async def _wanting(self, manifests: Iterable[Manifest]) -> list[Manifest]:
        """A home checks that its members hold their parts; a member, that its home knows of the block."""
        wanting: dict[int, Manifest] = {}
        questions: dict[str, list[Manifest]] = defaultdict(list)
        for manifest in manifests:
            home = self._home(manifest)
            if home is None or manifest.block in self._placer.in_hand:
                continue
            if home != manifest.cells[0] or (home == self._cell and self._is_short(manifest)):
                wanting[manifest.block] = manifest
            else:
                for cell in manifest.cells[1:] if home == self._cell else (home,):
                    questions[cell].append(manifest)
        for missing in await asyncio.gather(*(self._missing_at(*question) for question in questions.items())):
            wanting.update((manifest.block, manifest) for manifest in missing)
        return list(wanting.values())

    def _is_short(self, manifest: Manifest) -> bool:
        if any(cell not in self._membership.active for cell in manifest.cells):
            return True
        if not manifest.protected or len(manifest.cells) > self._membership.rules.survive + 1:
            return False
        stripe = self._store.ledger.stripe_for(manifest.block, manifest.length, protected=True)
        return len(stripe.cells) > len(manifest.cells)

    async def _missing_at(self, cell: str, manifests: Sequence[Manifest]) -> list[Manifest]:
        check = Check([(block_name(manifest.block), manifest.placed) for manifest in manifests])
        reply = await self._peers.call(cell, check)
        if not isinstance(reply, Held):
            return []
        return [manifest for manifest, held in zip(manifests, reply.held, strict=True) if not held]

    async def _put_right(self, manifest: Manifest) -> bool:
        """Whether that is done; if not, a later sweep tries again."""
        if not await self._still_held(manifest) or (home := self._home(manifest)) is None:
            return True
        if self._went_with_its_home(manifest):
            keep = not await self._missing_at(manifest.cells[0], [manifest])
        elif home == self._cell:
            keep = await self._restore(manifest) is None
        else:
            keep = await self._peers.call(home, Adopt(manifest)) != Verdict(keep=False)
        if not keep and (slot := await self._still_held(manifest)):
            self._tally.orphans += 1
            self._store.discard(slot)
        return not keep or not await self._still_held(manifest)

    def _went_with_its_home(self, manifest: Manifest) -> bool:
        """When a plan splits a stripe, its home's new group takes the block and the rest wait for that."""
        return manifest.cells[0] not in self._membership.members and self._membership.answers(
            manifest.cells[0]
        )

    async def _still_held(self, manifest: Manifest) -> Slot | None:
        held = await self._store.manifest(manifest.block)
        return self._store.slot(manifest.block) if held and held.placed == manifest.placed else None

    async def _restore(self, manifest: Manifest) -> bool | None:
        """True if the block is placed anew, False if it is past saving, None if that has to wait."""
        outcome, led = await self._restoring.once(manifest.block, lambda: self._place_again(manifest))
        return outcome if led else None

    async def _place_again(self, manifest: Manifest) -> bool | None:
        stripe = self._store.ledger.stripe_for(manifest.block, manifest.length, manifest.protected)
        known = self._membership.urls
        away = sum(cell in known and not self._membership.answers(cell) for cell in manifest.cells)
        if not self._placer.can_reach(stripe) or (away and self._is_hopeless(manifest, away)):
            return None
        await self._rate.take(manifest.length)
        gathered = await self._gatherer.decode(manifest, {})
        if gathered is None:
            # A cell that is away may bring the rest back.
            waiting = any(cell in known and not self._membership.answers(cell) for cell in manifest.cells)
            return None if waiting else False
        if manifest.block in self._placer.in_hand:
            return None
        placed = await self._placer.place(manifest, gathered.content, stripe)
        self._tally.repairs += placed
        return placed

    def _is_hopeless(self, manifest: Manifest, away: int) -> bool:
        """Whether too many of a stripe's cells are away for gathering to be worth its traffic."""
        if manifest.symbols <= 1:
            return False
        if manifest.systematic:
            return away > max(1, self._membership.rules.survive)
        return (len(manifest.cells) - away) * (len(manifest.ids) + 1) < manifest.symbols


def _supersedes(own: Manifest, other: Manifest) -> bool:
    """Of two placements the newer version wins; then the later, unless only the other is protected."""
    if own.head.version != other.head.version:
        return own.head.requested >= other.head.requested
    return own.placed > other.placed and (own.protected or not other.protected)
