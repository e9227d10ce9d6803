"""Sizes in bytes and link rates in bytes a second, as people write and read them."""

import re

from cellcache.errors import CellcacheError

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

BLOCK_SIZE = MIB
"""Every block of an object but the last has this size. Stored pieces depend on it."""

_SIZE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*(?:([kmgtp])(i?))?(b?)", re.IGNORECASE)
_BIT_RATE = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([kmgtKMGT]?)((?i:bits?)|b(?i:ps)|b)")


class SizeError(CellcacheError, ValueError):
    """A text that is no size, or no rate."""


def parse_size(text: str) -> int:
    """Read `512MiB`, `1.5GB` or `4096`. A lone letter, as in `10g`, is binary, as nginx has it."""
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise SizeError(f"{text!r} is not a size; write one like 512MiB or 20GB")
    number, prefix, binary, byte = match.groups()
    power = "kmgtp".index(prefix.lower()) + 1 if prefix else 0
    return int(float(number) * (1000 if byte and not binary else 1024) ** power)


def format_size(size: float) -> str:
    """Write a size with a binary unit and at most one decimal."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if abs(size) < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def parse_rate(text: str) -> int:
    """Read a link's rate, as bytes a second: `10Mbit`, `1Gbit/s`, `50Mbps`, or a size such as `2MiB/s`.

    A small `b` is a bit and a capital one a byte. Prefixes of bits are decimal, as links are sold.
    """
    amount = text.strip().removesuffix("/s")
    if match := _BIT_RATE.fullmatch(amount):
        number, prefix, _ = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        rate = round(float(number) * 1000**power / 8)
    else:
        size = amount.removesuffix("ps")
        rate = parse_size(size) if _SIZE.fullmatch(size) else 0
    if rate < 1:
        raise SizeError(f"{text!r} is not a link's rate; write one above zero, like 10Mbit, 1Gbit or 2MiB/s")
    return rate


def format_rate(bytes_per_second: float) -> str:
    """Write a rate as links are sold, to three digits: `640 kbit/s`, `12.5 Mbit/s`."""
    bits = bytes_per_second * 8
    for unit in ("bit/s", "kbit/s", "Mbit/s"):
        if bits < 999.5:
            return f"{bits:.3g} {unit}"
        bits /= 1000
    return f"{bits:.3g} Gbit/s" if bits < 999.5 else f"{bits:,.0f} Gbit/s"


def block_count(size: int) -> int:
    """How many blocks an object has. An empty object has one, which carries its headers."""
    return max(1, -(-size // BLOCK_SIZE))


def block_length(size: int, index: int) -> int:
    """The length of one block of an object."""
    return max(0, min(BLOCK_SIZE, size - index * BLOCK_SIZE))
