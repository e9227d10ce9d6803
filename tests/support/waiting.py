"""Waiting for a condition rather than for a time."""

import time
from collections.abc import Callable
from typing import TypeVar

import httpx
import psutil

T = TypeVar("T")


def wait_until(condition: Callable[[], T], what: str = "the condition", timeout: float = 60) -> T:
    """The condition's first true value. A service that does not answer yet counts as false."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if outcome := condition():
                return outcome
            last: object = outcome
        except httpx.TransportError as error:
            last = error
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}; last saw {last!r}"
        time.sleep(0.05)


def has_ended(pid: int) -> bool:
    """Whether a process is gone, even if its parent has not collected it yet."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
