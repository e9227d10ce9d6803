"""When requests are sent: as fast as answers come, or by a timetable whatever the server does."""

import asyncio
import time
from collections.abc import Callable

from cellcache_loadgen.replay.script import Script
from cellcache_loadgen.replay.tally import Tally
from cellcache_loadgen.replay.viewer import Viewer

_TICK_SECONDS = 0.05
LATE_SECONDS = 0.02
_TIMER_SECONDS = 0.001
"""The event loop's timers are no finer."""


async def send(script: Script, start: float, go_on: Callable[[Tally], bool]) -> Tally:
    """Send a script from the monotonic time `start`. `go_on` sees the tally often, and can end it."""
    tally = Tally()
    viewer = Viewer(script, tally)
    await asyncio.sleep(start - time.monotonic())
    processor_time = time.thread_time()
    loop = (
        _closed_loop(script, viewer, start)
        if script.due is None
        else _open_loop(script, viewer, start, tally)
    )
    sending = asyncio.create_task(loop)
    try:
        while not sending.done() and go_on(tally):
            await asyncio.wait([sending], timeout=_TICK_SECONDS)
            viewer.expire()
        if sending.cancel():
            await asyncio.wait([sending])
        else:
            sending.result()
    finally:
        viewer.close()
    tally.seconds = max(time.monotonic() - start, 1e-9)
    tally.busy = (time.thread_time() - processor_time) / tally.seconds
    return tally


async def _closed_loop(script: Script, viewer: Viewer, start: float) -> None:
    lines = script.lines()
    end = start + (script.duration or float("inf"))

    async def watch_in_turn() -> None:
        for line in lines:
            if (now := time.monotonic()) >= end:
                return
            await viewer.watch(line, start, max(now, start))

    async with asyncio.TaskGroup() as group:
        for _ in range(min(script.concurrency, len(script.trace))):
            group.create_task(watch_in_turn())


async def _open_loop(script: Script, viewer: Viewer, start: float, tally: Tally) -> None:
    """Latency counts from when a request was due, so a stall is charged to all that it held up."""
    room = asyncio.Semaphore(script.concurrency)
    held_until = 0.0
    async with asyncio.TaskGroup() as group:
        for number, line in enumerate(script.lines()):
            if script.duration and line.due >= script.duration:
                return
            due = start + line.due
            while (early := due - time.monotonic()) > 0:
                await asyncio.sleep(max(early, _TIMER_SECONDS))
            if number % 64 == 0:
                await asyncio.sleep(0)  # answers must be read even while sending is behind
            if due > held_until:
                tally.late += -early > LATE_SECONDS
            if room.locked():
                await room.acquire()
                held_until = time.monotonic()
            else:
                await room.acquire()
            tally.capped += due <= held_until
            group.create_task(viewer.watch(line, start, due)).add_done_callback(lambda _: room.release())
