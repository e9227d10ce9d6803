"""The memory tier: the most recently used of the pieces on disk, already checked against their digests."""

from collections import Counter, OrderedDict

from cellcache.sizes import KIB
from cellcache_services.cell.storage.disk import Slot
from cellcache_services.cell.storage.pages import Pages
from cellcache_services.cell.storage.pieces import Piece

_MANIFEST_BYTES = 4096  # about what a manifest and its head take as Python objects
_LEAST_PAGED = 128 * KIB  # below this, a copy costs less than a second system call
_SENDS_BEFORE_PAGING = 4  # moving a piece costs about what this many sends save
_MOST_PAGED = 256  # each takes two file descriptors


class MemoryTier:
    """It mirrors the disk and so adds nothing to a cell's capacity."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._pieces: OrderedDict[Slot, Piece] = OrderedDict()
        self._sends: Counter[Slot] = Counter()
        self._paged: set[Slot] = set()
        self.used = 0

    def get(self, slot: Slot) -> Piece | None:
        piece = self._pieces.get(slot)
        if piece is not None:
            self._pieces.move_to_end(slot)
        return piece

    def keep(self, slot: Slot, piece: Piece) -> None:
        self.forget(slot)
        backing = memoryview(piece.payload.obj).nbytes
        # A slice would keep all of a larger buffer alive.
        if backing > len(piece.payload) + _MANIFEST_BYTES or isinstance(piece.payload.obj, Pages):
            piece = Piece(piece.manifest, memoryview(bytes(piece.payload)))
        self._pieces[slot] = piece
        self.used += len(piece.payload) + _MANIFEST_BYTES
        while self.used > self._limit:
            self.forget(next(iter(self._pieces)))

    def to_send(self, slot: Slot, piece: Piece) -> memoryview:
        """A held piece's payload. A large one that is sent again and again becomes a view of `Pages`."""
        if len(piece.payload) < _LEAST_PAGED or slot in self._paged or len(self._paged) >= _MOST_PAGED:
            return piece.payload
        self._sends[slot] += 1
        if self._sends[slot] >= _SENDS_BEFORE_PAGING:
            del self._sends[slot]
            if pages := Pages.holding(piece.payload):
                piece = self._pieces[slot] = Piece(piece.manifest, memoryview(pages))
                self._paged.add(slot)
        return piece.payload

    def forget(self, slot: Slot) -> None:
        if (piece := self._pieces.pop(slot, None)) is not None:
            self.used -= len(piece.payload) + _MANIFEST_BYTES
            self._sends.pop(slot, None)
            self._paged.discard(slot)
