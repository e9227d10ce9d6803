"""A piece is what one cell holds of one block: all of it, or a fragment. This is also its file format."""

import struct
from bisect import bisect_left
from typing import BinaryIO

import msgspec
from msgspec import Struct
from msgspec.structs import replace
from xxhash import xxh3_64, xxh3_64_intdigest

from cellcache import coding
from cellcache.coding import Code
from cellcache.http.heads import Head
from cellcache.placement import block_id
from cellcache.sizes import block_length

Content = bytes | memoryview

FORMAT = 1
_MAGIC = b"CCPC"
_PREAMBLE = struct.Struct("<4sHIQQ")  # magic, format, manifest's length, manifest's digest, payload's digest
_LONGEST_MANIFEST = 1 << 20


class Damaged(Exception):
    """A file that is not the piece that was written."""


class Manifest(Struct, frozen=True):
    """Says what a piece is and where the rest of its block lies, so that no other index needs to survive."""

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

    @property
    def block(self) -> int:
        return block_id(self.head.key, self.index)

    @property
    def length(self) -> int:
        return block_length(self.head.size, self.index)

    @property
    def code(self) -> Code:
        return Code(self.length, self.symbols, self.systematic)

    @property
    def holder(self) -> str:
        return self.cells[self.position]

    def combines_with(self, other: "Manifest") -> bool:
        """Whether the two describe packets of the same bytes under the same code."""
        return (self.digest, self.symbols, self.systematic) == (other.digest, other.symbols, other.systematic)


class Piece(Struct, frozen=True):
    manifest: Manifest
    payload: memoryview

    def under(self, head: Head) -> "Piece":
        """The same piece with a newer head of its version."""
        return Piece(replace(self.manifest, head=head), self.payload)

    @property
    def whole(self) -> bool:
        """Whether the payload is the block itself, as it is with one symbol too."""
        return self.manifest.symbols <= 1

    @property
    def content(self) -> memoryview:
        """The block, of a whole piece. A symbol may be padded."""
        return self.payload[: self.manifest.length]

    @property
    def source_run(self) -> memoryview:
        """The source symbols of a systematic fragment, which come before its repair packets."""
        ids = self.manifest.ids
        sources = bisect_left(ids, True, key=self.manifest.symbols.__le__)
        return self.payload[: sources * len(self.payload) // max(1, len(ids))]


def digest_of(block: Content) -> str:
    """The codec's digest, as manifests spell it."""
    return coding.digest_of(block).hex()


def whole_piece(head: Head, index: int, block: Content, cell: str) -> Piece:
    return Piece(Manifest(head, index, digest_of(block), (cell,)), memoryview(block))


def file_header(piece: Piece) -> bytes:
    """All of a piece's file that comes before the payload."""
    manifest = msgspec.msgpack.encode(piece.manifest)
    digests = xxh3_64_intdigest(manifest), xxh3_64(piece.payload).intdigest()
    return _PREAMBLE.pack(_MAGIC, FORMAT, len(manifest), *digests) + manifest


def read_manifest(file: BinaryIO) -> Manifest:
    return _read_header(file)[0]


def read_piece(file: BinaryIO) -> Piece:
    manifest, digest = _read_header(file)
    payload = file.read()
    if xxh3_64_intdigest(payload) != digest:
        raise Damaged("its payload fails its digest")
    return Piece(manifest, memoryview(payload))


def _read_header(file: BinaryIO) -> tuple[Manifest, int]:
    preamble = file.read(_PREAMBLE.size)
    if len(preamble) < _PREAMBLE.size:
        raise Damaged("it is cut short")
    magic, version, length, manifest_digest, payload_digest = _PREAMBLE.unpack(preamble)
    if magic != _MAGIC or version != FORMAT or length > _LONGEST_MANIFEST:
        raise Damaged("it does not begin as a piece does")
    manifest = file.read(length)
    if xxh3_64_intdigest(manifest) != manifest_digest:
        raise Damaged("its manifest fails its digest")
    return msgspec.msgpack.decode(manifest, type=Manifest), payload_digest
