"""The memory tier: the most recently used of the pieces on disk, already checked against their digests."""

from collections import OrderedDict

from cellcache_services.cell.storage.disk import Slot
from cellcache_services.cell.storage.pieces import Piece

_MANIFEST_BYTES = 4096  # about what a manifest and its head take as Python objects


class MemoryTier:
    """It mirrors the disk and so adds nothing to a cell's capacity."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._pieces: OrderedDict[Slot, Piece] = OrderedDict()
        self.used = 0

    def get(self, slot: Slot) -> Piece | None:
        piece = self._pieces.get(slot)
        if piece is not None:
            self._pieces.move_to_end(slot)
        return piece

    def keep(self, slot: Slot, piece: Piece) -> None:
        self.forget(slot)
        backing = memoryview(piece.payload.obj).nbytes
        if backing > len(piece.payload) + _MANIFEST_BYTES:  # a slice would keep all of a larger buffer alive
            piece = Piece(piece.manifest, memoryview(bytes(piece.payload)))
        self._pieces[slot] = piece
        self.used += len(piece.payload) + _MANIFEST_BYTES
        while self.used > self._limit:
            self.forget(next(iter(self._pieces)))

    def forget(self, slot: Slot) -> None:
        if (piece := self._pieces.pop(slot, None)) is not None:
            self.used -= len(piece.payload) + _MANIFEST_BYTES
