"""Whether packets determine a block, decided on their covers alone."""

from collections.abc import Iterable


class Span:
    """The space that some bit masks span over GF(2)."""

    def __init__(self, masks: Iterable[int] = ()) -> None:
        self._by_top_bit: dict[int, int] = {}
        for mask in masks:
            self.add(mask)

    @property
    def rank(self) -> int:
        return len(self._by_top_bit)

    def __contains__(self, mask: int) -> bool:
        while mask and (row := self._by_top_bit.get(mask.bit_length())):
            mask ^= row
        return not mask

    def add(self, mask: int) -> bool:
        """Take in a mask. False if the earlier ones already implied it."""
        basis = self._by_top_bit
        while mask:
            top = mask.bit_length()
            if top not in basis:
                basis[top] = mask
                return True
            mask ^= basis[top]
        return False
