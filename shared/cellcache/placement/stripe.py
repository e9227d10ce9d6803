"""How one block lies across cells."""

from msgspec import Struct


class Stripe(Struct, frozen=True, gc=False):
    """`cells[i]` holds the packets `ids[i]`, and `cells[0]` is the home.

    With one symbol, every piece is the whole block.
    """

    cells: tuple[str, ...]
    symbols: int
    systematic: bool
    ids: tuple[tuple[int, ...], ...]

    @classmethod
    def replicas(cls, *cells: str) -> "Stripe":
        """The whole block on each of the cells."""
        return cls(cells, 1, True, ((0,),) * len(cells))

    @property
    def protected(self) -> bool:
        """Whether the block lies on more cells than its home."""
        return len(self.cells) > 1

    def piece_size(self, length: int, index: int) -> int:
        """The bytes that `cells[index]` holds of a block of `length` bytes."""
        if self.symbols == 1:
            return length
        return len(self.ids[index]) * -(-length // self.symbols)
