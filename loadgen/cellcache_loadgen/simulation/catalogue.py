"""The blocks of a trace's objects."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from cellcache.placement import block_id, split_block_id
from cellcache.sizes import BLOCK_SIZE, block_count, block_length


class Catalogue:
    """Objects are indices into `keys` and `sizes`."""

    def __init__(self, keys: Sequence[str], sizes: Sequence[int]) -> None:
        self.first_blocks = [block_id(key, 0) for key in keys]
        self._sizes = sizes
        self._single_blocks = max(sizes, default=0) <= BLOCK_SIZE

    def reads(self, objects: Sequence[int]) -> Iterator[tuple[int, int, int]]:
        """Each block that these requests read: the number of its request, its id and its length."""
        firsts = [self.first_blocks[number] for number in objects]
        requests = zip(range(len(objects)), firsts, [self._sizes[number] for number in objects], strict=True)
        if self._single_blocks:
            return requests
        return (
            (request, first + start // BLOCK_SIZE, min(BLOCK_SIZE, size - start))
            for request, first, size in requests
            for start in range(0, size or 1, BLOCK_SIZE)
        )

    def size(self, objects: Sequence[int]) -> int:
        """Their bytes in all."""
        return sum([self._sizes[number] for number in objects])

    def blocks(self, key: str) -> range:
        first = block_id(key, 0)
        return range(first, first + block_count(self._size_by_first[first]))

    def length(self, block: int) -> int:
        first, index = split_block_id(block)
        return block_length(self._size_by_first[first], index)

    @cached_property
    def _size_by_first(self) -> dict[int, int]:
        return dict(zip(self.first_blocks, self._sizes, strict=True))
