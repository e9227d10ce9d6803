"""The parts of a block's id, an integer that ledgers and policies work with.

From the lowest bit: the block's index (32 bits) and its key's digest (64). A part of a title also has its
segment's number plus one, or 0 (32), its rendition's digest (32) and its title's digest (16).
"""

BITS = 176
_FIELD = 0xFFFFFFFF


def with_title(block: int, title: int, rendition: int, number: int | None) -> int:
    """Add its place in a title to the id of a block."""
    place = 0 if number is None else number % _FIELD + 1
    return ((title & 0xFFFF) << 64 | (rendition & _FIELD) << 32 | place) << 96 | block


def title_digest(block: int) -> int:
    """Its lowest 16 bits are the same for all blocks of a title."""
    return block >> 160 if block >> 96 else block >> 32


def is_in_segment(block: int) -> bool:
    return bool(block >> 96 & _FIELD)


def position_of(block: int) -> tuple[int, int]:
    """The sequence that a viewer follows, and the block's step in it: a segment's number, else its index."""
    if place := block >> 96 & _FIELD:
        return block >> 128, place - 1
    return block >> 32, block & _FIELD


def is_step(block: int) -> bool:
    """Whether reading this block takes a viewer a step further. Of a segment, only the first does."""
    return not (block & _FIELD and block >> 96 & _FIELD)
