"""Letting many callers share one run of a refresh."""

import asyncio
from collections.abc import Awaitable, Callable


class Coalesced:
    """Runs never overlap, and each caller gets a run that began after it called."""

    def __init__(self, work: Callable[[], Awaitable[None]]) -> None:
        self._work = work
        self._turn = asyncio.Lock()
        self._waiting: asyncio.Task[None] | None = None
        self._runs: set[asyncio.Task[None]] = set()

    def start(self) -> asyncio.Task[None]:
        """Ask for a run without waiting for it."""
        if self._waiting is None:
            self._waiting = asyncio.create_task(self._run())
            self._runs.add(self._waiting)
            self._waiting.add_done_callback(self._runs.discard)
        return self._waiting

    async def __call__(self) -> None:
        await asyncio.shield(self.start())

    async def stop(self) -> None:
        for run in self._runs:
            run.cancel()
        await asyncio.gather(*self._runs, return_exceptions=True)

    async def _run(self) -> None:
        async with self._turn:
            self._waiting = None
            await self._work()
