"""A piece is what one cell holds of one block: all of it, or a fragment. This is also its file format."""

import struct
from functools import cached_property, lru_cache
from typing import BinaryIO, NamedTuple

import msgspec
from msgspec import Struct
from xxhash import xxh3_64_intdigest

from cellcache import coding
from cellcache.coding import Code
from cellcache.coding.shares import source_runs, survivor_ids
from cellcache.http.heads import Head
from cellcache.placement import block_id
from cellcache.sizes import block_length
from cellcache_services.cell.storage.page_cache import Extent

Content = bytes | memoryview
Part = bytes | memoryview | Extent
"""Bytes to send: in memory, or in the page cache."""

FORMAT = 1
_MAGIC = b"CCPC"
_PREAMBLE = struct.Struct("<4sHIQQ")  # magic, format, manifest's length, manifest's digest, payload's digest
_LONGEST_MANIFEST = 1 << 20
_MOST_SURVIVED = 4


class Damaged(Exception):
    """A file that is not the piece that was written."""


class Manifest(Struct, frozen=True, dict=True):
    """Says what a piece is and where the rest of its block lies. The index can be rebuilt from these."""

    head: Head
    index: int
    digest: str
    """Of the whole block."""
    cells: tuple[str, ...]
    """The stripe, home first."""
    position: int = 0
    """Which of `cells` holds this piece."""
    placed: float = 0
    """When the home placed the block. It tells one placement from another."""
    symbols: int = 0
    """K; zero for a whole block."""
    systematic: bool = False
    ids: tuple[int, ...] = ()
    protected: bool = False
    """Whether the block is meant to be spread, even if for now it could not be."""
    runs: tuple[tuple[int, int, int], ...] = ()
    """The position that holds each run of source symbols, and the run's start and stop."""

    def __post_init__(self) -> None:
        """Refuse what cannot be, when it is decoded from a file or a peer's message."""
        last = max(0, len(self.cells) - 1)
        if not (0 <= self.index < 1 << 32 and 0 <= self.position <= last and self.symbols >= 0):
            raise ValueError("its index, position or number of symbols is out of range")
        if self.runs and not all(0 <= position <= last for position, _, _ in self.runs):
            raise ValueError("it names a cell that its stripe lacks")

    @cached_property
    def block(self) -> int:
        return block_id(self.head.key, self.index)

    @cached_property
    def length(self) -> int:
        return block_length(self.head.size, self.index)

    @cached_property
    def code(self) -> Code:
        return Code(self.length, self.symbols, self.systematic)

    @property
    def holder(self) -> str:
        return self.cells[self.position]

    @property
    def whole(self) -> bool:
        """Whether the payload is the block itself, as it is with one symbol too."""
        return self.symbols <= 1

    @cached_property
    def own_runs(self) -> list[tuple[int, int, int]]:
        """The ranges of the block that a fragment holds: start, stop, and offset in the payload."""
        size = self.code.symbol_size
        runs = _runs_in(self.symbols, self.ids) if self.systematic else ()
        return [(first * size, end * size, at * size) for first, end, at in runs]

    def combines_with(self, other: "Manifest") -> bool:
        """Whether the two describe packets of the same bytes under the same code."""
        return (self.digest, self.symbols, self.systematic) == (other.digest, other.symbols, other.systematic)

    def locate(self, start: int, stop: int) -> list[tuple[str, int, int]]:
        """The cells that hold a range of the block as it is, each with its part.

        Empty if it needs decoding.
        """
        if self.whole:
            return [(self.holder, start, stop)]
        if not self.systematic:
            return []
        runs = self.runs or _first_runs(self.symbols, len(self.cells), self.position, self.ids)
        size = self.code.symbol_size
        return [
            (self.cells[position], max(start, first * size), min(stop, end * size))
            for position, first, end in runs
            if first * size < stop and end * size > start
        ]


class Piece(Struct, frozen=True):
    """A piece in memory."""

    manifest: Manifest
    payload: memoryview


class OpenPiece(NamedTuple):
    """A piece that has passed its digest and can be sent without waiting for the disk."""

    manifest: Manifest
    payload: Part

    def source(self, start: int, stop: int) -> Part | None:
        """A range of the block, if this piece holds it as it is."""
        manifest = self.manifest
        if manifest.symbols <= 1:
            return self.payload[start:stop]
        for first, end, offset in manifest.own_runs:
            if first <= start < stop <= end:
                return self.payload[offset + start - first : offset + stop - first]
        return None

    def own_part(self, start: int, stop: int) -> Part:
        """The first run of a range that this piece holds, if any."""
        manifest = self.manifest
        for cell, first, end in manifest.locate(start, min(stop, manifest.length)) if stop else ():
            if cell == manifest.holder:
                return self.source(first, end) or b""
        return b""

    def load(self) -> Piece:
        return Piece(self.manifest, in_memory(self.payload))


class Header(Struct, frozen=True):
    """What a piece's file says of its payload."""

    manifest: Manifest
    digest: int
    offset: int


def in_memory(part: Part) -> memoryview:
    return memoryview(bytes(part) if isinstance(part, Extent) else part)


def digest_of(block: Content) -> str:
    """The codec's digest, as manifests spell it."""
    return coding.digest_of(block).hex()


def whole_piece(head: Head, index: int, block: Content, cell: str) -> Piece:
    return Piece(Manifest(head, index, digest_of(block), (cell,)), memoryview(block))


def header_size(manifest: Manifest) -> int:
    return _PREAMBLE.size + len(msgspec.msgpack.encode(manifest))


def write_piece(file: BinaryIO, piece: Piece) -> Header:
    manifest, digest = msgspec.msgpack.encode(piece.manifest), xxh3_64_intdigest(piece.payload)
    file.write(_PREAMBLE.pack(_MAGIC, FORMAT, len(manifest), xxh3_64_intdigest(manifest), digest) + manifest)
    file.write(piece.payload)
    return Header(piece.manifest, digest, _PREAMBLE.size + len(manifest))


def read_header(file: BinaryIO) -> Header:
    preamble = file.read(_PREAMBLE.size)
    if len(preamble) < _PREAMBLE.size:
        raise Damaged("it is cut short")
    magic, version, length, manifest_digest, payload_digest = _PREAMBLE.unpack(preamble)
    if magic != _MAGIC or version != FORMAT or length > _LONGEST_MANIFEST:
        raise Damaged("it does not begin as a piece does")
    manifest = file.read(length)
    if xxh3_64_intdigest(manifest) != manifest_digest:
        raise Damaged("its manifest fails its digest")
    try:
        return Header(
            msgspec.msgpack.decode(manifest, type=Manifest), payload_digest, _PREAMBLE.size + length
        )
    except (msgspec.DecodeError, UnicodeError) as fault:
        raise Damaged(f"its manifest cannot be read: {fault}") from None


def check_payload(file: BinaryIO, header: Header) -> int:
    """Read the payload and return its length.

    Packets appended by a repair that the header lacks are ignored.
    """
    manifest = header.manifest
    file.seek(header.offset)
    payload = file.read(-1 if manifest.whole else len(manifest.ids) * manifest.code.symbol_size)
    if xxh3_64_intdigest(payload) != header.digest:
        raise Damaged("its payload fails its digest")
    return len(payload)


@lru_cache(maxsize=1024)
def _runs_in(symbols: int, ids: tuple[int, ...]) -> tuple[tuple[int, int, int], ...]:
    runs: list[tuple[int, int, int]] = []
    for at, packet in enumerate(ids):
        if packet >= symbols:
            continue
        if runs and packet == runs[-1][1] == ids[at - 1] + 1:
            runs[-1] = runs[-1][0], packet + 1, runs[-1][2]
        else:
            runs.append((packet, packet + 1, at))
    return tuple(runs)


@lru_cache(maxsize=1024)
def _first_runs(
    symbols: int, cells: int, position: int, ids: tuple[int, ...]
) -> tuple[tuple[int, int, int], ...]:
    """The runs of a stripe whose manifests list none, worked out from one of its fragments."""
    for survive in range(1, min(cells, _MOST_SURVIVED + 1)):
        shares = survivor_ids(symbols, cells, survive)
        if shares[position] == ids:
            return source_runs(symbols, shares)
    return ()
