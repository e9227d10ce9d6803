"""Keeps the ledger, the disk and the memory tier in step."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from cellcache.http.heads import Head
from cellcache.placement import Eviction, Ledger, Role
from cellcache_services.cell.storage.disk import Disk, Slot, footprint
from cellcache_services.cell.storage.memory import MemoryTier
from cellcache_services.cell.storage.pieces import Damaged, Manifest, Piece, file_header
from cellcache_services.cell.tally import Tally

log = logging.getLogger(__name__)

T = TypeVar("T")

_READERS = 4
_WRITES_BETWEEN_WARNINGS = 1000


class Stored(NamedTuple):
    """How a write ended. What was evicted to make room is gone either way."""

    kept: bool
    evictions: Sequence[Eviction] = ()


class Store:
    """The ledger changes at once. One thread has the disk follow in order: room is made, then used."""

    def __init__(self, ledger: Ledger, disk: Disk, memory: MemoryTier, tally: Tally) -> None:
        self.ledger = ledger
        self.memory = memory
        self.on_damage: Callable[[], None] = lambda: None
        self._disk = disk
        self._tally = tally
        self._writer = ThreadPoolExecutor(1, "disk-writer")
        self._readers = ThreadPoolExecutor(_READERS, "disk-reader")
        self._unwritten: dict[Slot, Piece] = {}
        self._reading: dict[Slot, asyncio.Task[Piece | None]] = {}
        self._watchers: list[set[Slot]] = []
        self._writes_until_warning = 0

    def load(self, purged: Callable[[Manifest], bool]) -> None:
        """Rebuild the ledger from the files, oldest first. Blocks, so it runs before the cell serves."""
        for _, slot, size in sorted(self._disk.listing()):
            try:
                manifest = self._disk.manifest(slot)
            except Damaged as damage:
                self._note_damage(slot, damage)
                self._disk.delete(slot)
                continue
            if purged(manifest) or self._hold(slot, footprint(size), manifest) is None:
                self._disk.delete(slot)
        self._writer.submit(int).result()

    def close(self) -> None:
        self._readers.shutdown(cancel_futures=True)
        self._writer.shutdown()

    def slots(self, *roles: Role) -> list[Slot]:
        return [(block, role) for role in roles for block in self.ledger.blocks(role)]

    def slot(self, block: int) -> Slot | None:
        """Where this cell's part of a block's stripe is, if it has one."""
        role = self.ledger.role(block)
        return None if role is None else (block, role)

    def holds(self, slot: Slot) -> bool:
        block, role = slot
        return self.ledger.has_copy(block) if role is Role.COPY else self.ledger.role(block) is role

    async def get(self, slot: Slot | None) -> Piece | None:
        if slot is None:
            return None
        if piece := self.memory.get(slot) or self._unwritten.get(slot):
            return piece
        return await self._read_once(slot, keep=True)

    async def verify(self, slot: Slot) -> int:
        """Check a file against its digests, leaving the memory tier alone. Returns the bytes read."""
        piece = None if slot in self._unwritten else await self._read_once(slot, keep=False)
        return len(piece.payload) if piece else 0

    async def manifests(self, slots: Sequence[Slot]) -> dict[Slot, Manifest]:
        """The manifests of those slots that are held and sound."""
        found: dict[Slot, Manifest] = {}
        written: set[Slot] = set(self._unwritten)
        self._watchers.append(written)
        try:
            read = await self._off_loop(self._read_manifests, slots)
        finally:
            self._watchers = [other for other in self._watchers if other is not written]
        for slot, manifest in zip(slots, read, strict=True):
            if manifest is None or slot in written:  # damaged, or changed meanwhile
                piece = self._unwritten.get(slot) or await self._read_once(slot, keep=False)
                manifest = piece.manifest if piece else None
            if manifest is not None and self.holds(slot):
                found[slot] = manifest
        return found

    async def manifest(self, block: int) -> Manifest | None:
        """Of this cell's part of a block's stripe."""
        while slot := self.slot(block):
            if piece := self._unwritten.get(slot) or self.memory.get(slot):
                return piece.manifest
            manifest = (await self.manifests([slot])).get(slot)
            if self.slot(block) == slot:
                return manifest
        return None

    async def put(self, piece: Piece, role: Role) -> Stored:
        slot = piece.manifest.block, role
        header = file_header(piece)
        evictions = self._hold(slot, footprint(len(header) + len(piece.payload)), piece.manifest)
        if evictions is None:
            return Stored(False)
        self._tally.evictions += len(evictions)
        self._unwritten[slot] = piece
        for written in self._watchers:
            written.add(slot)
        return Stored(await asyncio.shield(self._write(slot, header, piece)), evictions)

    async def refresh(self, block: int, head: Head) -> None:
        """Store a newer head of the same version with a piece, if that fits in the space already counted."""
        slot = self.slot(block)
        piece = await self.get(slot)
        if not (slot and piece and self.holds(slot)) or slot in self._unwritten:
            return
        newer, size = piece.under(head), len(piece.payload)
        header = file_header(newer)
        fits = footprint(len(header) + size) <= footprint(len(file_header(piece)) + size)
        if fits and piece.manifest.head.version == head.version:
            self.memory.keep(slot, newer)
            self._writer.submit(self._disk.write, slot, header, newer.payload)  # failing, it leaves the old

    def discard(self, slot: Slot) -> None:
        if self.holds(slot):
            self.ledger.release(*slot)
            self._erase(slot)

    async def settled(self) -> None:
        """Wait until the disk has caught up with the ledger."""
        await asyncio.wrap_future(self._writer.submit(int))

    def _hold(self, slot: Slot, charge: int, manifest: Manifest) -> list[Eviction] | None:
        block, role = slot
        replaced = (slot if self.holds(slot) else None) if role is Role.COPY else self.slot(block)
        evictions = self.ledger.hold(block, role, charge, () if role is Role.COPY else manifest.cells)
        if evictions is not None:
            if replaced:
                self._erase(replaced)
            for eviction in evictions:
                self._erase((eviction.block, eviction.role))
        return evictions

    def _erase(self, slot: Slot) -> None:
        self.memory.forget(slot)
        self._unwritten.pop(slot, None)
        self._reading.pop(slot, None)
        self._writer.submit(self._disk.delete, slot)

    def _write(self, slot: Slot, header: bytes, piece: Piece) -> asyncio.Task[bool]:
        written = asyncio.wrap_future(self._writer.submit(self._disk.write, slot, header, piece.payload))
        return asyncio.create_task(self._finish_write(slot, piece, written))

    async def _finish_write(self, slot: Slot, piece: Piece, written: asyncio.Future[None]) -> bool:
        try:
            await written
        except OSError as fault:
            self._note_write_failure(fault)
            if self._unwritten.get(slot) is piece:
                self.discard(slot)
            return False
        self._writes_until_warning -= 1
        if self._unwritten.get(slot) is piece:
            del self._unwritten[slot]
            self.memory.keep(slot, piece)
        return True

    async def _read_once(self, slot: Slot, keep: bool) -> Piece | None:
        if not self.holds(slot):
            return None
        if slot not in self._reading:
            self._reading[slot] = asyncio.create_task(self._read(slot, keep))
        return await asyncio.shield(self._reading[slot])

    async def _read(self, slot: Slot, keep: bool) -> Piece | None:
        try:
            outcome: Piece | Damaged | None = await self._off_loop(self._disk.piece, slot)
        except Damaged as damage:
            outcome = damage
        except OSError:
            outcome = None
        if self._reading.get(slot) is not asyncio.current_task():  # the slot changed under the read
            return self._unwritten.get(slot) or self.memory.get(slot)
        del self._reading[slot]
        if isinstance(outcome, Damaged):
            self._note_damage(slot, outcome)
            self.discard(slot)
            self.on_damage()
            return None
        if outcome and keep:
            self.memory.keep(slot, outcome)
        return outcome

    def _read_manifests(self, slots: Sequence[Slot]) -> list[Manifest | None]:
        manifests: list[Manifest | None] = []
        for slot in slots:
            try:
                manifests.append(self._disk.manifest(slot))
            except (Damaged, OSError):
                manifests.append(None)
        return manifests

    def _off_loop(self, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._readers, function, *arguments)

    def _note_damage(self, slot: Slot, damage: Damaged) -> None:
        self._tally.damaged_pieces += 1
        log.warning("dropped the piece of block %024x: %s", slot[0], damage)

    def _note_write_failure(self, fault: OSError) -> None:
        self._tally.write_failures += 1
        if self._writes_until_warning <= 0:
            log.warning("cannot write to the disk (%s); serving without storing", fault.strerror)
        self._writes_until_warning = _WRITES_BETWEEN_WARNINGS
