"""Settings for the memory allocators, for a process that turns over megabyte buffers all day."""

import ctypes
import gc
from contextlib import suppress

from cellcache.sizes import MIB

_M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -2, -3, -8


def tune_heap() -> None:
    """Call it once the cell is built."""
    gc.freeze()  # what exists by now lives for good, and need not be walked at each collection
    # glibc would hand each block's buffer back to the kernel and fault it in again, in a heap a thread.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 8 * MIB)
        mallopt(_M_TOP_PAD, 12 * MIB)
        mallopt(_M_ARENA_MAX, 1)
