"""Counting blocks over whole columns of a trace."""

import numpy as np
from numpy.typing import NDArray

from cellcache.sizes import BLOCK_SIZE

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]


def blocks_in(sizes: Integers, block_size: Integers | int = BLOCK_SIZE) -> Integers:
    """How many blocks each object has. An empty one has one."""
    return np.maximum(1, -(-sizes // block_size))


def blocks_touched(start: Integers, stop: Integers) -> Integers:
    """How many blocks each range reaches into."""
    return ((stop - 1) // BLOCK_SIZE - start // BLOCK_SIZE + 1) * (stop > start)
