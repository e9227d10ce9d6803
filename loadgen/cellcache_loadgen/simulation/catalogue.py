"""The blocks of a trace's objects."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cellcache.placement import block_id, split_block_id
from cellcache.planning.history import Indices
from cellcache.sizes import BLOCK_SIZE, block_count, block_length
from cellcache_loadgen.simulation.viewing import Numbers, Spans

Reads = Iterator[tuple[int, int, int]]
"""Blocks to read: for each, the number of its request in the batch, its id and its length."""


class Catalogue:
    """Objects are indices into `keys` and `sizes`."""

    def __init__(self, keys: Sequence[str], sizes: ArrayLike) -> None:
        self.first_blocks = np.array([block_id(key, 0) for key in keys], object)
        self.sizes = np.asarray(sizes, np.int64)
        self._single_blocks = self.sizes.max(initial=0) <= BLOCK_SIZE

    def reads(self, objects: Indices, order: Indices, spans: Spans | None = None) -> Reads:
        """What the requests for these objects read, when they are taken in this order."""
        asked = objects[order]
        columns = order.tolist(), self.first_blocks[asked].tolist(), self.sizes[asked].tolist()
        if spans is None and self._single_blocks:
            return zip(*columns, strict=True)
        spans = self.whole(asked) if spans is None else spans.take(order)
        requests = zip(*columns, spans.first_block.tolist(), spans.blocks.tolist(), strict=True)
        return (
            (request, first + index, BLOCK_SIZE if index < size // BLOCK_SIZE else size % BLOCK_SIZE)
            for request, first, size, start, blocks in requests
            for index in range(start, start + blocks)
        )

    def whole(self, objects: Indices) -> Spans:
        """Requests for the whole of each object."""
        sizes = self.sizes[objects]
        return Spans(sizes, np.zeros_like(sizes), np.maximum(1, -(-sizes // BLOCK_SIZE)))

    def bytes_read(self, objects: Indices, spans: Spans) -> Numbers:
        """For each request, the length of the blocks that it reads."""
        rest = np.maximum(0, self.sizes[objects] - spans.first_block * BLOCK_SIZE)
        read: Numbers = np.minimum(rest, spans.blocks * BLOCK_SIZE)
        return read

    def blocks(self, key: str) -> range:
        first = block_id(key, 0)
        return range(first, first + block_count(self._size_by_first[first]))

    def length(self, block: int) -> int:
        first, index = split_block_id(block)
        return block_length(self._size_by_first[first], index)

    @cached_property
    def _size_by_first(self) -> dict[int, int]:
        return dict(zip(self.first_blocks.tolist(), self.sizes.tolist(), strict=True))
