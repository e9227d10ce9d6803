"""Which symbols a packet's id stands for.

Stored fragments depend on every detail here, so it uses only integers and SHAKE128. docs/coding.md
specifies it and the tests pin it.
"""

import hashlib
import struct
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from math import isqrt

from cellcache.coding.errors import BadPacket

MAX_SYMBOLS = 4096
FIRST_PARITY_ID = 1 << 31
"""Lower ids are drawn at random. Higher ones spell out a stride and an offset."""

_ONE = 1 << 32
_SPIKE_WEIGHT = 4  # Stands for Luby's ln(R/δ).


def parity_id(stride: int, offset: int) -> int:
    """The id of the XOR of symbols `offset`, `offset + stride`, `offset + 2·stride` and so on."""
    return FIRST_PARITY_ID | stride << 16 | offset


@lru_cache(maxsize=8192)
def cover(symbols: int, systematic: bool, packet_id: int) -> tuple[int, ...]:
    """The symbols that a packet is the XOR of, in ascending order."""
    if not 0 <= packet_id < _ONE:
        raise BadPacket(f"{packet_id} is not a packet id; ids run from 0 to {_ONE - 1}")
    if packet_id >= FIRST_PARITY_ID:
        stride, offset = divmod(packet_id - FIRST_PARITY_ID, 1 << 16)
        if not offset < stride <= symbols:
            raise BadPacket(f"{packet_id} is not a packet id of a block of {symbols} symbols")
        return tuple(range(offset, symbols, stride))
    if systematic and packet_id < symbols:
        return (int(packet_id),)

    stream = hashlib.shake_128(b"cellcache-lt-1" + struct.pack("<II", symbols, packet_id))
    draw = int.from_bytes(stream.digest(4), "little")
    degree = _repair_degree(symbols, draw) if systematic else _soliton_degree(symbols, draw)
    draws = struct.unpack_from(f"<{degree}I", stream.digest(4 + 4 * degree), 4)
    chosen: set[int] = set()
    for top, draw in enumerate(draws, symbols - degree):  # Floyd's sampling without replacement.
        symbol = draw * (top + 1) >> 32
        chosen.add(top if symbol in chosen else symbol)
    return tuple(sorted(chosen))


@lru_cache(maxsize=8192)
def cover_mask(symbols: int, systematic: bool, packet_id: int) -> int:
    """A packet's cover as an integer, with bit i set for symbol i."""
    return mask_of(cover(symbols, systematic, packet_id))


def mask_of(symbols: Iterable[int]) -> int:
    """Distinct symbols as the bits of an integer."""
    return sum(1 << symbol for symbol in symbols)


def symbols_in(mask: int) -> list[int]:
    """The set bits of a mask, in ascending order."""
    found = []
    while mask:
        lowest = mask & -mask
        found.append(lowest.bit_length() - 1)
        mask ^= lowest
    return found


def _repair_degree(symbols: int, draw: int) -> int:
    # A repair packet helps only if it covers one of the few lost symbols, which a soliton's low degrees
    # would mostly miss. Packets all of even degree could never span the block.
    return min(symbols, max(1, min(symbols // 2, 3 * isqrt(symbols))) + (draw & 1))


def _soliton_degree(symbols: int, draw: int) -> int:
    totals = _soliton_totals(symbols)
    return 1 + bisect_right(totals, draw * totals[-1] >> 32)


@lru_cache(maxsize=16)
def _soliton_totals(symbols: int) -> list[int]:
    """Running totals of Luby's robust soliton for degrees from 1, with a ripple R of about √K/2."""
    spike = max(1, min(symbols, 2 * isqrt(symbols)))

    def weight(degree: int) -> int:
        ideal = _ONE // (symbols if degree == 1 else degree * (degree - 1))
        if degree == spike:
            return ideal + _SPIKE_WEIGHT * _ONE // spike
        return ideal + (_ONE // (degree * spike) if degree < spike else 0)

    return list(accumulate(map(weight, range(1, symbols + 1))))
