"""Keeps the ledger, the index and the files in step, and opens pieces for sending."""

import asyncio
import errno
import logging
import resource
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from cellcache.http.heads import Head
from cellcache.placement import Eviction, Ledger, Role
from cellcache.sizes import MIB
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.storage.disk import Checked, Disk, Missing, footprint, stamp_of
from cellcache_services.cell.storage.index import Entry, IndexDamaged, Slot
from cellcache_services.cell.storage.page_cache import is_resident
from cellcache_services.cell.storage.pieces import Damaged, Header, Manifest, OpenPiece, Piece, header_size
from cellcache_services.cell.storage.threads import DiskThreads

log = logging.getLogger(__name__)

_READERS = 8
_MOST_UNWRITTEN = 32 * MIB
_RECHECK_SECONDS = 600
"""Another program, such as a backup, may have read a file back into the page cache unseen."""
_WRITES_BETWEEN_WARNINGS = 1000


class Stored(NamedTuple):
    """How a write ended. What was evicted to make room is gone either way."""

    kept: bool
    evictions: Sequence[Eviction] = ()


class Store:
    """The ledger changes at once, and one thread has the disk follow in order: room is made, then used.

    A piece is checked against its digest when it is first opened, and again only if its file has changed or
    left the page cache. The `remembered` most recently used stay open, as in nginx's `open_file_cache`.
    """

    def __init__(
        self, ledger: Ledger, disk: Disk, remembered: int, deadline: float, metrics: Metrics
    ) -> None:
        self.ledger = ledger
        self.disk = disk
        self.writer = DiskThreads("disk-writer", 1, deadline)
        self.readers = DiskThreads("disk-reader", _READERS, deadline)
        self.loaded = asyncio.Event()
        """Until the ledger is complete, pieces are looked for by file name and none is added."""
        self.index_damaged = asyncio.Event()
        self.out_of_space = False
        """Set when a write is refused for lack of space."""
        self.on_damage: Callable[[], None] = lambda: None
        self._metrics = metrics
        open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._remembered = min(remembered, open_files // 4) if open_files > 0 else remembered
        self._checked: OrderedDict[Slot, tuple[Checked, float]] = OrderedDict()
        self._checking: dict[Slot, asyncio.Future[Checked]] = {}
        self._unwritten: dict[Slot, Piece] = {}
        self._unwritten_bytes = 0
        self._writes_until_warning = 0

    @property
    def loading(self) -> bool:
        return not self.loaded.is_set()

    async def close(self) -> None:
        with suppress(OSError):
            await self.writer.run(self.disk.index.checkpoint)
        self.readers.close()
        self.writer.close()

    def slots(self, *roles: Role) -> list[Slot]:
        return [(block, role) for role in roles for block in self.ledger.blocks(role)]

    def slot(self, block: int) -> Slot | None:
        """Where this cell's part of a block's stripe is, if it has one."""
        role = self.ledger.role(block)
        return None if role is None else (block, role)

    def holds(self, slot: Slot) -> bool:
        block, role = slot
        return block in self.ledger.copied if role is Role.COPY else self.ledger.role(block) is role

    def open_now(self, block: int) -> OpenPiece | None:
        """This cell's part of a block's stripe, if `open` would not have to wait for it."""
        role = self.ledger.role(block)
        return None if role is None else self._open_cached((block, role))

    async def open(self, block: int, copy: bool = False) -> OpenPiece | None:
        """This cell's part of a block's stripe, or its copy. None if it is absent, damaged or overdue."""
        role = (Role.COPY if block in self.ledger.copied else None) if copy else self.ledger.role(block)
        if role is not None:
            return self._open_cached((block, role)) or await self.check((block, role))
        if not self.loaded.is_set():
            for role in (Role.COPY,) if copy else (Role.HOME, Role.MEMBER):
                if piece := self._open_cached((block, role)) or await self.check((block, role)):
                    return piece
        return None

    async def read(self, block: int) -> Piece | None:
        """This cell's part of a block's stripe, in memory, for coding."""
        piece = await self.open(block)
        return piece.load() if piece else None

    async def check(self, slot: Slot, remember: bool = True) -> OpenPiece | None:
        """Read a piece from the disk and compare it with its digest. A damaged one is dropped."""
        if slot in self._unwritten:
            return self._open_cached(slot)
        checking = self._checking.get(slot)
        if checking is None:
            if self.readers.stalled:
                return None
            checking = self._checking[slot] = self.readers.submit(self.disk.check, slot)
            checking.add_done_callback(partial(self._on_checked, slot, remember))
        try:
            return (await self.readers.wait(checking)).piece
        except (Damaged, OSError):
            return self._open_cached(slot)  # it may have been replaced meanwhile

    async def entries(self, blocks: Iterable[int]) -> dict[int, Entry]:
        """This cell's parts of these blocks' stripes, as the index lists them. Raises `OSError`."""
        slots = [slot for block in blocks if (slot := self.slot(block))]
        unknown = [slot for slot in slots if not self._manifest(slot)]
        listed = await self.query(self.disk.index.get, unknown) if unknown else []
        found = {entry.slot[0]: entry for entry in listed if self.holds(entry.slot)}
        for block, _ in slots:
            if (slot := self.slot(block)) and (manifest := self._manifest(slot)):
                found[block] = Entry.of(slot, manifest)
        return found

    async def entry(self, block: int) -> Entry | None:
        return (await self.entries([block])).get(block)

    async def blocks_named(self, names: Sequence[int]) -> list[int]:
        """The ids of the blocks that have these names on the disk, among others. Raises `OSError`."""
        unwritten = [block for block, _ in self._unwritten]
        slots = [(name, role) for name in names for role in (Role.HOME, Role.MEMBER)]
        return unwritten + [entry.slot[0] for entry in await self.query(self.disk.index.get, slots)]

    async def query(self, read: Callable[..., Any], *arguments: object) -> Any:
        """Call a method that reads the index. Raises `OSError`."""
        try:
            return await self.readers.run(read, *arguments)
        except IndexDamaged:
            self.index_damaged.set()
            raise

    async def put(self, piece: Piece, role: Role, extends: bool = False) -> Stored:
        """Store a piece.

        `extends`: its payload begins with that of the piece just read, which stays in place.
        """
        if not self.loaded.is_set():
            return Stored(False)
        if self._unwritten_bytes > _MOST_UNWRITTEN or self.writer.stalled:
            self._metrics.write_failures += 1
            return Stored(False)
        manifest = piece.manifest
        slot = manifest.block, role
        earlier = (slot if self.holds(slot) else None) if role is Role.COPY else self.slot(manifest.block)
        base = self._checked.get(earlier) if extends and earlier else None
        charge = footprint((base[0].header.offset if base else header_size(manifest)) + len(piece.payload))
        evictions = self.hold(slot, charge, manifest.cells)
        if evictions is None:
            return Stored(False)
        self._metrics.evictions += len(evictions)
        if earlier and base:
            self._forget(earlier)
            written = self.writer.submit(self.disk.amend, earlier, base[0], slot, piece, charge)
        else:
            if earlier:
                self.erase(earlier)
            written = self.writer.submit(self.disk.write, slot, piece, charge)
        self._unwritten[slot] = piece
        self._unwritten_bytes += len(piece.payload)
        written.add_done_callback(partial(self._on_written, slot, piece))
        try:
            await self.writer.wait(written)
        except TimeoutError:
            pass  # it is served from memory until the disk catches up
        except OSError:
            return Stored(False, evictions)
        return Stored(True, evictions)

    async def refresh(self, block: int, head: Head) -> None:
        """Record a piece's newer head, after a revalidation. Only the index is written."""
        await self.open(block)
        if (slot := self.slot(block)) is None or slot not in self._checked or self.writer.stalled:
            return
        checked, _ = self._checked[slot]
        old = checked.header
        if (old.manifest.head.key, old.manifest.head.version) == (head.key, head.version):
            header = Header(replace(old.manifest, head=head), old.digest, old.offset)
            length = len(checked.piece.payload)
            self._remember(slot, Checked.of(checked.file, header, length, checked.stamp))
            row = slot, footprint(old.offset + length), header.manifest
            self.writer.submit(self.disk.index.put, [row], header)

    def hold(self, slot: Slot, charge: int, cells: tuple[str, ...]) -> list[Eviction] | None:
        """Enter a piece in the ledger, and delete what that evicts."""
        evictions = self.ledger.hold(*slot, charge, () if slot[1] is Role.COPY else cells)
        for eviction in evictions or ():
            self.erase((eviction.block, eviction.role))
        return evictions

    def resize(self, capacity: int) -> None:
        """Change the ledger's capacity, and delete what that evicts. Peers find their orphans themselves."""
        for eviction in self.ledger.resize(capacity):
            self._metrics.evictions += 1
            self.erase((eviction.block, eviction.role))

    def discard(self, slot: Slot) -> None:
        if self.holds(slot):
            self.ledger.release(*slot)
            self.erase(slot)

    def erase(self, slot: Slot) -> None:
        """Delete the file and the row of a piece that is not in the ledger."""
        self._forget(slot)
        self.writer.submit(self.disk.delete, slot)

    async def settled(self) -> None:
        """Wait until the disk has caught up with the ledger."""
        await self.writer.submit(int)

    def note_damage(self, slot: Slot, damage: Damaged) -> None:
        self._metrics.damaged_pieces += 1
        log.warning("dropped the piece of block %024x: %s", slot[0], damage)
        self.ledger.release(*slot)
        self.erase(slot)
        self.on_damage()

    def _open_cached(self, slot: Slot) -> OpenPiece | None:
        """The piece, if it needs neither the disk nor a new check."""
        if (known := self._checked.get(slot)) is None:
            piece = self._unwritten.get(slot)
            return OpenPiece(piece.manifest, piece.payload) if piece else None
        checked, expires = known
        file, stamp = checked.file, checked.stamp
        if (
            time.monotonic() > expires
            or stamp_of(file.descriptor) != stamp
            or not is_resident(file, stamp[1])
        ):
            return None
        self._checked.move_to_end(slot)
        return checked.piece

    def _manifest(self, slot: Slot) -> Manifest | None:
        if piece := self._unwritten.get(slot):
            return piece.manifest
        return self._checked[slot][0].header.manifest if slot in self._checked else None

    def _remember(self, slot: Slot, checked: Checked) -> None:
        self._checked[slot] = checked, time.monotonic() + _RECHECK_SECONDS
        if len(self._checked) > self._remembered:
            self._checked.popitem(last=False)

    def _forget(self, slot: Slot) -> None:
        self._checked.pop(slot, None)
        self._checking.pop(slot, None)
        self._unwritten.pop(slot, None)

    def _on_checked(self, slot: Slot, remember: bool, checking: asyncio.Future[Checked]) -> None:
        if self._checking.get(slot) is not checking:  # the piece was replaced or deleted meanwhile
            return
        del self._checking[slot]
        fault = checking.exception()
        if fault is None:
            self._metrics.pieces_checked += 1
            if remember:
                self._remember(slot, checking.result())
        elif isinstance(fault, Damaged) and (self.holds(slot) or not isinstance(fault, Missing)):
            self.note_damage(slot, fault)

    def _on_written(self, slot: Slot, piece: Piece, written: asyncio.Future[Checked]) -> None:
        self._unwritten_bytes -= len(piece.payload)
        current = self._unwritten.get(slot) is piece
        if (fault := written.exception()) is None:
            self._writes_until_warning -= 1
            if current:
                del self._unwritten[slot]
                self._remember(slot, written.result())
            return
        self._metrics.write_failures += 1
        self.out_of_space |= getattr(fault, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)
        if isinstance(fault, IndexDamaged):
            self.index_damaged.set()
        elif self._writes_until_warning <= 0:
            log.warning(
                "cannot write to the disk (%s); serving without storing", getattr(fault, "strerror", fault)
            )
        self._writes_until_warning = _WRITES_BETWEEN_WARNINGS
        if current:
            self.discard(slot)
