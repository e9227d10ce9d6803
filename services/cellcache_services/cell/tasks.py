"""Work that outlives the request that started it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from cellcache_services.cell.metrics import Metrics

log = logging.getLogger(__name__)

T = TypeVar("T")


class Flights(Generic[T]):
    """Runs one job for each key.

    Concurrent callers share its result, and cancelling one does not cancel it.
    """

    def __init__(self) -> None:
        self._running: dict[Hashable, asyncio.Task[T]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._running

    async def once(self, key: Hashable, job: Callable[[], Awaitable[T]]) -> tuple[T, bool]:
        """The result, and whether it was this caller's job that ran."""
        task = self._running.get(key)
        led = task is None
        if task is None:
            task = self._running[key] = asyncio.create_task(self._run(key, job))
            task.add_done_callback(acknowledge)
        return await asyncio.shield(task), led

    async def _run(self, key: Hashable, job: Callable[[], Awaitable[T]]) -> T:
        try:
            return await job()
        finally:
            del self._running[key]


class Background:
    """Holds tasks that nobody awaits, logs their faults, and ends them with the cell."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, job: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def repeat(self, step: Callable[[], Awaitable[object]], seconds: float = 0) -> None:
        """Run a step for good, with a pause between runs. A fault costs one run, not the duty."""
        self.start(self._repeat(step, seconds))

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _repeat(self, step: Callable[[], Awaitable[object]], seconds: float) -> None:
        while True:
            try:
                await step()
            except Exception:
                log.exception("a periodic task failed")
                await asyncio.sleep(1)
            await asyncio.sleep(seconds)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (fault := task.exception()):
            log.error("a background task failed", exc_info=fault)


class WorkQueue:
    """Runs jobs behind the responses: a few at a time, with a bounded queue and a deadline."""

    def __init__(
        self, background: Background, metrics: Metrics, workers: int, limit: int, seconds: float
    ) -> None:
        self._background = background
        self._metrics = metrics
        self._turns = asyncio.Semaphore(workers)
        self._limit = limit
        self._seconds = seconds
        self._jobs: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, job: Callable[..., Awaitable[T]], *arguments: object) -> asyncio.Task[T | None] | None:
        """None if the queue is full.

        The task's result is None if the job failed on the disk or ran out of time.
        """
        if len(self._jobs) >= self._limit:
            self._metrics.jobs_dropped += 1
            return None
        task = self._background.start(self._run(job, arguments))
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)
        return task

    async def next_done(self, seconds: float | None = None) -> None:
        """Wait until any job ends."""
        if self._jobs:
            await asyncio.wait(self._jobs, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

    async def drain(self) -> None:
        """Wait for the jobs that are in the queue now."""
        if self._jobs:
            await asyncio.wait(self._jobs)

    async def _run(self, job: Callable[..., Awaitable[T]], arguments: tuple[object, ...]) -> T | None:
        try:
            async with asyncio.timeout(self._seconds), self._turns:
                return await job(*arguments)
        except OSError:
            self._metrics.jobs_dropped += 1
            return None


def acknowledge(future: asyncio.Future[Any]) -> None:
    """A done-callback that keeps asyncio from warning of a fault whose waiters have all left."""
    if not future.cancelled():
        future.exception()


async def wait_for_event(event: asyncio.Event, seconds: float) -> bool:
    """Whether the event was set in time."""
    try:
        async with asyncio.timeout(seconds):
            return await event.wait()
    except TimeoutError:
        return False
