"""Calls to cells of protocol 1, in a rolling upgrade. They store and send blocks, but share no fills."""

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
)
from cellcache_services.cell.storage.pieces import OpenPiece, in_memory

_NEWER = (
    protocol.OriginSilent,
    protocol.Claim, protocol.Join, protocol.Follow, protocol.Leave, protocol.Pull, protocol.Refresh,
    protocol.Amend, protocol.Holds,
)  # fmt: skip


def older_calls(calls: list[Call]) -> list[Call]:
    """What to send in place of some calls. Nothing, if such a cell has no way to answer them."""
    match calls[0]:
        case Offer(piece) | Put(piece) if piece.manifest.head.status != 200 or piece.manifest.head.guarded:
            return []  # it would serve that as a 200, or unchecked
        case Lookup(key, index):
            return [Get(protocol.block_name(block_id(key, index)))]
        case GetBytes(block):
            return [Get(block)]
    return [] if isinstance(calls[0], _NEWER) else calls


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
