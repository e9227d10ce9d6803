"""What devices send one another. Each datagram stands alone and fits one Ethernet frame."""

import hashlib
import hmac
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from cellcache.coding import BadPacket

SYMBOL_SIZE = 1024
MESSAGE_SIZE = 1150
"""The most bytes of a coding message in one datagram."""
MAX_RUNS = 64

_VERSION = b"\x01"
_TAG_END = 9
_SIGNATURE_SIZE = 12

Index = Annotated[int, Meta(ge=0, lt=2**32)]


class _Datagram(Struct, frozen=True, array_like=True):
    sender: Annotated[str, Meta(max_length=16)]


class Hello(_Datagram, tag=1, frozen=True):
    """I am here, and this is what I have of the object."""

    playing: bool
    held: Annotated[list[tuple[Index, Index]], Meta(max_length=MAX_RUNS)]
    """Runs of blocks, as start and stop."""
    fetching: Annotated[list[Index], Meta(max_length=MAX_RUNS)]
    """Blocks of which I am downloading symbols now."""


class Ask(_Datagram, tag=2, frozen=True):
    """Download your share of this block, unless you have it, and repeat the symbols that I want."""

    block: Index
    share: tuple[Index, Index]
    """A run of symbols, as start and stop."""
    wanted: bytes


class Symbols(_Datagram, tag=3, frozen=True):
    block: Index
    message: bytes


Datagram = Hello | Ask | Symbols
_decoder: msgspec.msgpack.Decoder[Datagram] = msgspec.msgpack.Decoder(Datagram)


def object_tag(key: str, version: str) -> bytes:
    """Eight bytes that stand for one version of an object."""
    return hashlib.blake2s(f"{version}\n{key}".encode(), digest_size=8).digest()


def pack(datagram: Datagram, tag: bytes, secret: bytes) -> bytes:
    """The version, the object's tag, the datagram as MessagePack, and a signature over them all."""
    signed = _VERSION + tag + msgspec.msgpack.encode(datagram)
    return signed + _signature(signed, secret)


def tag_in(packed: bytes) -> bytes:
    """Which object a datagram claims to be about."""
    return packed[1:_TAG_END]


def unpack(packed: bytes, secret: bytes) -> Datagram:
    """Read a datagram, or raise `BadPacket`."""
    signed, signature = packed[:-_SIGNATURE_SIZE], packed[-_SIGNATURE_SIZE:]
    if signed[:1] != _VERSION or not hmac.compare_digest(signature, _signature(signed, secret)):
        raise BadPacket("a datagram is damaged, of another release, or from outside the meeting")
    try:
        return _decoder.decode(signed[_TAG_END:])
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BadPacket(f"a datagram cannot be read: {error}") from None


def _signature(signed: bytes, secret: bytes) -> bytes:
    return hashlib.blake2b(signed, key=secret[:64], digest_size=_SIGNATURE_SIZE).digest()
