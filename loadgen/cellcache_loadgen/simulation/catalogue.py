"""The blocks of a trace's objects."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cellcache.placement import block_id, split_block_id
from cellcache.planning.history import Indices
from cellcache.sizes import BLOCK_SIZE, block_count, block_length

Reads = Iterator[tuple[int, int, int]]
"""Blocks to read: for each, the number of its request in the batch, its id and its length."""


class Catalogue:
    """Objects are indices into `keys` and `sizes`."""

    def __init__(self, keys: Sequence[str], sizes: ArrayLike) -> None:
        self.first_blocks = np.array([block_id(key, 0) for key in keys], object)
        self.sizes = np.asarray(sizes, np.int64)
        self._single_blocks = self.sizes.max(initial=0) <= BLOCK_SIZE

    def reads(self, objects: Indices, order: Indices) -> Reads:
        """What the requests for these objects read, when they are taken in this order."""
        asked = objects[order]
        columns = order.tolist(), self.first_blocks[asked].tolist(), self.sizes[asked].tolist()
        requests: Reads = zip(*columns, strict=True)
        if self._single_blocks:
            return requests
        return (
            (request, first + start // BLOCK_SIZE, min(BLOCK_SIZE, size - start))
            for request, first, size in requests
            for start in range(0, size or 1, BLOCK_SIZE)
        )

    def blocks(self, key: str) -> range:
        first = block_id(key, 0)
        return range(first, first + block_count(self._size_by_first[first]))

    def length(self, block: int) -> int:
        first, index = split_block_id(block)
        return block_length(self._size_by_first[first], index)

    @cached_property
    def _size_by_first(self) -> dict[int, int]:
        return dict(zip(self.first_blocks.tolist(), self.sizes.tolist(), strict=True))
