"""Calls to cells of protocol 1, in a rolling upgrade. They store and send blocks, but share no fills.

They know a block by the low bits of its id, without its place in a title.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress

from msgspec.structs import replace

from cellcache.placement import block_id
from cellcache_services.cell import protocol
from cellcache_services.cell.protocol import (
    Call,
    Chunk,
    Found,
    Get,
    GetBytes,
    Located,
    Lookup,
    Nothing,
    Offer,
    Put,
    Reply,
    block_name,
    named_block,
)
from cellcache_services.cell.storage.index import NAME_BITS
from cellcache_services.cell.storage.pieces import OpenPiece, in_memory
from cellcache_services.cell.storage.store import Store

_NEWER = (
    protocol.OriginSilent,
    protocol.Claim, protocol.Join, protocol.Follow, protocol.Leave, protocol.Pull, protocol.Refresh,
    protocol.Amend, protocol.Holds, protocol.Expect,
)  # fmt: skip
_NAMING_A_BLOCK = (Get, protocol.GetSource, protocol.Decode, protocol.Touch, protocol.Drop)


def older_calls(calls: list[Call]) -> list[Call]:
    """What to send in place of some calls. Nothing, if such a cell has no way to answer them."""
    match calls[0]:
        case Offer(piece) | Put(piece) if piece.manifest.head.status != 200 or piece.manifest.head.guarded:
            return []  # it would serve that as a 200, or unchecked
        case Lookup(key, index):
            calls = [Get(block_name(block_id(key, index)))]
        case GetBytes(block):
            calls = [Get(block)]
    if isinstance(calls[0], _NEWER):
        return []
    return [_renamed(call, lambda block: block & NAME_BITS) for call in calls]


async def with_full_ids(store: Store, in_hand: Iterable[int], call: Call) -> Call:
    """A call from such a cell, naming the blocks that are held here as this cell does."""
    if isinstance(call, protocol.Check):
        names = [named_block(name) for name, _ in call.placements]
    elif isinstance(call, _NAMING_A_BLOCK):
        names = [named_block(call.block)]
    else:
        return call
    held = list(in_hand)
    with suppress(OSError):
        held += await store.blocks_named(names)
    full = {block & NAME_BITS: block for block in held}
    return _renamed(call, lambda block: full.get(block, block))


def _renamed(call: Call, rename: Callable[[int], int]) -> Call:
    if isinstance(call, protocol.Check):
        return protocol.Check([(block_name(rename(named_block(name))), at) for name, at in call.placements])
    if isinstance(call, _NAMING_A_BLOCK):
        return replace(call, block=block_name(rename(named_block(call.block))))
    return call


def newer_reply(call: Call, reply: Reply) -> Reply:
    """The reply to a `Lookup` or a `GetBytes` is cut from the whole piece."""
    if not isinstance(call, Lookup | GetBytes):
        return reply
    if isinstance(reply, Found):
        manifest = reply.piece.manifest
        piece = OpenPiece(manifest, reply.piece.payload)
        if (
            isinstance(call, Lookup)
            and manifest.head.key == call.key
            and call.version in ("", manifest.head.version)
        ):
            return Located(manifest, in_memory(piece.own_part(call.start, call.stop)))
        if (
            isinstance(call, GetBytes)
            and manifest.digest == call.digest
            and (part := piece.source(call.start, call.stop))
        ):
            return Chunk(in_memory(part))
    return Nothing()
