"""Fountain coding: blocks to packets and back, alone or together. See docs/coding.md."""

from cellcache.coding.code import DEFAULT_SYMBOLS, Code, digest_of, symbols_for
from cellcache.coding.collaborator import Collaborator
from cellcache.coding.decoder import Decoder
from cellcache.coding.errors import BadPacket, CodingError, NotEnoughPackets
from cellcache.coding.shares import share_ids, survivor_ids
from cellcache.coding.solver import compile_solver
from cellcache.coding.wire import Fragment

__all__ = [
    "DEFAULT_SYMBOLS",
    "BadPacket",
    "Code",
    "CodingError",
    "Collaborator",
    "Decoder",
    "Fragment",
    "NotEnoughPackets",
    "compile_solver",
    "digest_of",
    "share_ids",
    "survivor_ids",
    "symbols_for",
]
