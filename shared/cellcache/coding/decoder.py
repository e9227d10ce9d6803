"""Collects a block's packets as they come, from anywhere, and knows when it has enough."""

from collections.abc import Sequence

from cellcache.coding.code import Code
from cellcache.coding.errors import BadPacket
from cellcache.coding.generator import cover_mask
from cellcache.coding.kernel import Buffer
from cellcache.coding.span import Span
from cellcache.coding.wire import Fragment


class Decoder:
    """Gives back the block with the given digest, or an error; never other bytes."""

    def __init__(self, code: Code, digest: bytes) -> None:
        self.code = code
        self.digest = digest
        self._span = Span()
        self._parts: list[tuple[Sequence[int], Buffer]] = []

    @property
    def lacking(self) -> int:
        """The fewest further packets that could complete the block."""
        return self.code.symbols - self._span.rank if self.code.length else 0

    def add(self, fragment: Fragment) -> int:
        """Take in a fragment, and say how many of its packets told something new."""
        code = self.code
        if (fragment.code, fragment.digest) != (code, self.digest):
            raise BadPacket("packets of another block, or of another code")
        useful = sum(self._span.add(cover_mask(code.symbols, code.systematic, i)) for i in fragment.ids)
        if useful:
            self._parts.append((fragment.ids, fragment.payloads))
        return useful

    def block(self) -> bytes:
        """The block. Raises `NotEnoughPackets` while any are lacking."""
        # In a fixed order, so that the same packets find their program already solved.
        return self.code.decode(sorted(self._parts, key=lambda part: part[0][0]), self.digest)
