"""The most memory that one piece of work takes."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from cellcache.sizes import KIB

T = TypeVar("T")


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    """Of this process, so far; or with `RUSAGE_CHILDREN`, of the largest child that has ended."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else KIB)


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    """A fork server's child starts small: a spawned one would inherit this process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()
