"""Threads for disk work. Callers wait for them only until a deadline, so a stalled disk holds up nobody."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from cellcache_services.cell.tasks import acknowledge

T = TypeVar("T")

_DOUBTING_SHARE = 1 / 16
"""Of the deadline: what a job gets while several others are overdue."""


class DiskThreads:
    """Jobs start in the order given. Unlike an executor's threads, these do not keep the process alive."""

    def __init__(self, name: str, count: int, deadline: float) -> None:
        self._deadline = deadline
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._due: dict[asyncio.Future[Any], float] = {}
        self._busy_since = [float("inf")] * count
        for number in range(count):
            threading.Thread(target=self._work, args=(number,), name=name, daemon=True).start()

    @property
    def stalled(self) -> bool:
        """Whether every thread has been at its job for longer than the deadline."""
        return time.monotonic() - max(self._busy_since) > self._deadline

    def submit(self, job: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        """The job runs even if nobody waits for it."""
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        done.add_done_callback(acknowledge)
        now = time.monotonic()
        overdue = sum(now - since > self._deadline for since in self._busy_since)
        self._due[done] = now + self._deadline * (_DOUBTING_SHARE if overdue > 1 else 1)
        done.add_done_callback(self._due.pop)
        self._jobs.put((done, job, arguments))
        return done

    async def run(self, job: Callable[..., T], *arguments: object) -> T:
        """Raises `TimeoutError`, an `OSError`, at the deadline, or at once if the disk has stalled."""
        if self.stalled:
            raise TimeoutError("the disk has stalled")
        return await self.wait(self.submit(job, *arguments))

    async def wait(self, done: asyncio.Future[T]) -> T:
        """The deadline is the job's, so that those who come after it has passed do not wait again."""
        if done.done():
            return done.result()
        async with asyncio.timeout(self._due[done] - time.monotonic()):
            return await asyncio.shield(done)

    def close(self) -> None:
        for _ in self._busy_since:
            self._jobs.put(None)

    def _work(self, number: int) -> None:
        while self._run_next(number):
            self._busy_since[number] = float("inf")

    def _run_next(self, number: int) -> bool:
        if (queued := self._jobs.get()) is None:
            return False
        done, job, arguments = queued
        self._busy_since[number] = time.monotonic()
        try:
            outcome: tuple[object, Exception | None] = job(*arguments), None
        except Exception as fault:
            outcome = None, fault
        with suppress(RuntimeError):  # the loop has closed
            done.get_loop().call_soon_threadsafe(_resolve, done, *outcome)
        return True


def _resolve(done: asyncio.Future[Any], result: object, fault: Exception | None) -> None:
    if done.cancelled():
        return
    if fault is None:
        done.set_result(result)
    else:
        done.set_exception(fault)
