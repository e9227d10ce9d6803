"""A lane is one way to the origin through a slow link of its own, and a viewer who times what comes of it."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import aiohttp

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import MIB
from cellcache_loadgen.benchmarks.peers import nginx, slow_link
from cellcache_loadgen.launch import launch

CELLS = 3
CAPACITY = 24 * MIB
OURS, NGINX, SLICES, DIRECT = "cellcache", "nginx", "nginx, 1 MiB slices", "no cache"


class Speed(NamedTuple):
    megabits: int
    milliseconds: int

    def __str__(self) -> str:
        return f"{self.megabits} Mbit/s, {self.milliseconds} ms"

    @property
    def key(self) -> str:
        return f"{self.megabits}mbit_{self.milliseconds}ms"


class Viewing(NamedTuple):
    """One response as its viewer saw it. Times are in seconds."""

    first_byte: float
    """Of the body. A viewer who got none counts the time waited."""
    silence: float
    """The longest wait after that."""
    received: int
    seconds: float


@dataclass
class Lane:
    server: str
    speed: Speed
    link: slow_link.SlowLink
    urls: Sequence[str]

    async def view(
        self,
        entry: int,
        name: str,
        size: int,
        patience: float,
        start: int = 0,
        stop: int | None = None,
        take: int | None = None,
    ) -> Viewing:
        """Ask one of the lane's servers for a range, and leave after `take` bytes or `patience` seconds."""
        url = self.urls[entry % len(self.urls)] + synthetic.path_for(name, size)
        headers = {"Range": f"bytes={start}-{stop - 1 if stop else ''}"} if start or stop else {}
        wanted = take or (stop or size) - start
        times, received = [time.monotonic()], 0
        async with aiohttp.ClientSession() as session:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience), session.get(url, headers=headers) as response:
                    if not response.ok:
                        raise CellcacheError(f"{self.server} answered {response.status} on {self.speed}")
                    while received < wanted:
                        part = await response.content.readany()
                        times.append(time.monotonic())
                        offset = start + received
                        if not part or part != synthetic.content(name, size, offset, offset + len(part)):
                            raise CellcacheError(f"{self.server} sent a wrong body for {url} at {offset}")
                        received += len(part)
            if received < wanted:
                times.append(time.monotonic())
        first, *waits = (later - earlier for earlier, later in pairwise(times))
        return Viewing(first, max(waits, default=0), received, times[-1] - times[0])

    async def fall_quiet(self, patience: float) -> None:
        """Wait until nothing has crossed the link for two round trips and a half second."""
        deadline, crossed = time.monotonic() + patience, -1
        while crossed != self.link.bytes_crossed and time.monotonic() < deadline:
            crossed = self.link.bytes_crossed
            await asyncio.sleep(2 * self.link.round_trip + 0.5)

    async def clear(self) -> None:
        """End what the last viewers left running, so that every server meets the next with no connection."""
        await self.fall_quiet(0.1)
        await asyncio.to_thread(self.link.hang_up)
        await asyncio.sleep(0.2)


def start_lanes(stack: ExitStack, scratch: Path, origin: str, speed: Speed) -> list[Lane]:
    """A lane for each server, with links of one speed."""
    lanes: list[Lane] = []
    for server in (OURS, NGINX, SLICES, DIRECT):
        rate, round_trip = slow_link.megabits(speed.megabits), speed.milliseconds / 1000
        link = stack.enter_context(slow_link.running(origin, rate, round_trip))
        if server == OURS:
            pool = stack.enter_context(launch(cells=CELLS, capacity=CAPACITY, origin=link.url))
            urls = [cell["url"] for cell in pool["cells"]]
        elif server == DIRECT:
            urls = [link.url]
        else:
            folder, slice_size = scratch / f"{speed.key}-{len(lanes)}", MIB if server == SLICES else None
            urls = [stack.enter_context(nginx.cache(folder, link.url, slice_size=slice_size)).url]
        lanes.append(Lane(server, speed, link, urls))
    return lanes
