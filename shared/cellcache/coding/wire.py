"""The checked form in which packets, symbols and requests for them travel. docs/coding.md has the layout."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import xxhash

from cellcache.coding.code import Code, flat
from cellcache.coding.errors import BadPacket, CodingError
from cellcache.coding.kernel import Buffer

DIGEST_SIZE = 16
_MAGIC = b"LT"
_VERSION = 1
_HEAD = struct.Struct("<2sBB?xHQI16s")
_CHECK_SIZE = 8
OVERHEAD = _HEAD.size + _CHECK_SIZE
"""Bytes in a message besides its labels and payloads."""


class Kind(IntEnum):
    """What a message carries, and so what labels each of its payloads."""

    PACKETS = 1
    """Labelled by id."""
    SYMBOLS = 2
    """Labelled by index."""
    REDUCED = 3
    """Packets with known symbols taken out, labelled by a mask of those left."""
    WANTED = 4
    """One mask, of the symbols that the sender lacks, and no payload."""


class Envelope(NamedTuple):
    """A message whose checksum and sizes are right."""

    kind: Kind
    code: Code
    digest: bytes
    labels: list[int]
    payloads: memoryview


def label_size(kind: Kind, code: Code) -> int:
    """Bytes that each label of a message takes."""
    return {Kind.PACKETS: 4, Kind.SYMBOLS: 2}.get(kind) or -(-code.symbols // 8)


def seal(kind: Kind, code: Code, digest: bytes, labels: Iterable[int], payloads: Iterable[Buffer]) -> bytes:
    """Write a message."""
    if len(digest) != DIGEST_SIZE:
        raise CodingError(f"a digest has {DIGEST_SIZE} bytes, not {len(digest)}; use digest_of(block)")
    width = label_size(kind, code)
    packed = [int(label).to_bytes(width, "little") for label in labels]
    head = _HEAD.pack(_MAGIC, _VERSION, kind, code.systematic, code.symbols, code.length, len(packed), digest)
    pieces: list[bytes | memoryview] = [head + b"".join(packed), *map(flat, payloads)]
    check = xxhash.xxh3_64()
    for piece in pieces:
        check.update(piece)
    return b"".join([*pieces, check.digest()])


def unseal(message: Buffer) -> Envelope:
    """Read a message. Its payloads are a view of it, not a copy."""
    view = flat(message)
    if len(view) < OVERHEAD or view[:2] != _MAGIC:
        raise BadPacket("not a message of packets, or only the start of one")
    _, version, number, systematic, symbols, length, count, digest = _HEAD.unpack_from(view)
    if version != _VERSION:
        raise BadPacket(f"packets in format {version}, but this release reads {_VERSION}; upgrade cellcache")
    body = view[:-_CHECK_SIZE]
    if xxhash.xxh3_64_digest(body) != view[-_CHECK_SIZE:]:
        raise BadPacket("a message of packets fails its checksum: it is corrupt or truncated")
    try:
        kind, code = Kind(number), Code(length, symbols, systematic)
    except ValueError as error:
        raise BadPacket(f"a message of packets has a bad header: {error}") from None

    width = label_size(kind, code)
    labels_end = _HEAD.size + count * width
    if len(body) != labels_end + (0 if kind is Kind.WANTED else count * code.symbol_size):
        raise BadPacket(f"a message of {len(view)} bytes cannot hold the {count} packets that it announces")
    packed = bytes(body[_HEAD.size : labels_end])
    labels = [int.from_bytes(packed[at : at + width], "little") for at in range(0, len(packed), width)]
    if kind is not Kind.PACKETS and max(labels, default=0) >= (
        symbols if kind is Kind.SYMBOLS else 1 << symbols
    ):
        raise BadPacket(f"a message names a symbol beyond the {symbols} of its block")
    return Envelope(kind, code, digest, labels, body[labels_end:])


def split_message(message: bytes, limit: int) -> list[bytes]:
    """Cut a message into whole ones of at most `limit` bytes, or of one payload where that is more."""
    if len(message) <= limit:
        return [message] if message else []
    kind, code, tag, labels, payloads = unseal(message)
    size = code.symbol_size
    each = max(1, (limit - OVERHEAD) // (size + label_size(kind, code)))
    return [
        seal(kind, code, tag, labels[at : at + each], [payloads[at * size : (at + each) * size]])
        for at in range(0, len(labels), each)
    ]


@dataclass(frozen=True, slots=True)
class Fragment:
    """Some packets of the block with a given digest."""

    code: Code
    digest: bytes
    ids: tuple[int, ...]
    payloads: Buffer

    def __post_init__(self) -> None:
        self.code.checked_payloads(self.ids, self.payloads)
        for packet_id in self.ids:
            self.code.cover(packet_id)

    def __bytes__(self) -> bytes:
        return seal(Kind.PACKETS, self.code, self.digest, self.ids, [self.payloads])

    @classmethod
    def parse(cls, message: Buffer) -> Self:
        """Read what `bytes(fragment)` wrote, or raise `BadPacket`."""
        kind, code, digest, ids, payloads = unseal(message)
        if kind is not Kind.PACKETS:
            raise BadPacket(f"expected packets but got a message of kind {kind.name.lower()}")
        return cls(code, digest, tuple(ids), payloads)
