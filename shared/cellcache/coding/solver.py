"""Solves a set of packets on indices, remembers the program, and replays it on their bytes."""

from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import count
from types import FunctionType

import numpy as np

from cellcache.coding import inactivation, kernel
from cellcache.coding.kernel import Buffer

_INTERPRETED_SOLVES = 500
"""A cell meets the same few sets of packets again and again. Only a process that keeps meeting new ones
repays the second and the 100 MiB that numba costs to load."""

_solves = count()
_schedule: Callable[[np.ndarray, int, int], tuple[np.ndarray, int]] = inactivation.schedule


def equation(symbols: Sequence[int]) -> bytes:
    """A cover in the form that programs and the solver share: its degree, then its symbols."""
    return array("i", (len(symbols), *symbols)).tobytes()


def solve(
    equations: Sequence[bytes], payloads: Sequence[Buffer], symbols: int, symbol_size: int
) -> bytes | None:
    """All the symbols in order, or None if the packets do not determine them."""
    if len(equations) < symbols:
        return None
    program, scratch_rows = _program(b"".join(equations), len(equations), symbols)
    if scratch_rows < 0:
        return None
    solved = kernel.blank(symbols * symbol_size)
    kernel.replay(program, [solved, *payloads, kernel.blank(scratch_rows * symbol_size)], symbol_size)
    return solved


@lru_cache(maxsize=128)
def _program(covers: bytes, packets: int, symbols: int) -> tuple[bytes, int]:
    if next(_solves) == _INTERPRETED_SOLVES:
        with suppress(ImportError):  # A cell's light install has no numba.
            compile_solver()
    program, scratch_rows = _schedule(np.frombuffer(covers, np.int32), packets, symbols)
    return program.tobytes(), scratch_rows


@cache
def compile_solver() -> None:
    """Switch to the compiled solver now. Otherwise that happens once many different sets were decoded."""
    global _schedule
    import numba
    from numba.extending import register_jitable

    for step in vars(inactivation).values():
        if isinstance(step, FunctionType) and step is not inactivation.schedule:
            register_jitable(step)
    signature = (numba.types.Array(numba.int32, 1, "C", readonly=True), numba.int64, numba.int64)
    try:
        _schedule = numba.njit(signature, nogil=True, cache=True)(inactivation.schedule)
    except (RuntimeError, OSError):  # Neither the install nor the user's cache directory can be written.
        _schedule = numba.njit(signature, nogil=True)(inactivation.schedule)
