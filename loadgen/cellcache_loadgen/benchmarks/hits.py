"""Warming a server with synthetic objects, and measuring what its hits cost."""

import asyncio
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil

import aiohttp

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache_loadgen.benchmarks.peers import wrk
from cellcache_loadgen.benchmarks.peers.process import cpu_seconds, wait_for

_READERS = 4
_LEAST_REQUESTS = 10 * wrk.CONNECTIONS
"""With fewer in a round, its handshakes and the responses that its end cuts off would distort the cost."""
_LONGEST_SECONDS = 12
_REST_SECONDS = 0.5
_AT_REST = 0.03
"""The share of a processor that a resting process may use."""


@dataclass
class Entry:
    """One way of serving one case, and what each round measured."""

    case: str
    server: str
    urls: Sequence[str]
    paths: Sequence[str]
    pids: Sequence[int]
    variant: str = ""
    in_turn: bool = False
    rates: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    """Microseconds of the servers' processor time for a request."""
    requests: int = 0
    seconds: int = 0
    """The length of the last round."""

    @property
    def rate(self) -> float:
        return statistics.median(self.rates)

    @property
    def cost(self) -> float:
        return statistics.median(self.costs)

    def measure(self, seconds: int) -> None:
        """One round, made longer if it had too few requests. Work put off until after a response counts."""
        while True:
            self.seconds = max(self.seconds, seconds)
            before = cpu_seconds(self.pids)
            load = wrk.load(self.urls, self.paths, self.seconds, self.in_turn)
            come_to_rest(self.pids)
            if load.requests >= _LEAST_REQUESTS or self.seconds >= _LONGEST_SECONDS:
                break
            seconds = min(ceil(1.5 * _LEAST_REQUESTS / load.rate), _LONGEST_SECONDS)
            seconds = max(seconds, self.seconds + 1)
        self.requests += load.requests
        self.rates.append(load.rate)
        self.costs.append((cpu_seconds(self.pids) - before) / load.requests * 1e6)


def take_turns(entries: Sequence[Entry], rounds: range, seconds: int) -> None:
    """Measure each entry once a round, in alternating order."""
    for number in rounds:
        for entry in reversed(entries) if number % 2 else entries:
            entry.measure(seconds)


def come_to_rest(pids: Sequence[int]) -> None:
    """Wait until these processes use next to no processor time."""

    def rests() -> bool:
        before = cpu_seconds(pids)
        time.sleep(_REST_SECONDS)
        return cpu_seconds(pids) - before <= _AT_REST * _REST_SECONDS * len(pids)

    wait_for(rests, "the servers to come to rest", 300)


def read_all(urls: Sequence[str], paths: Sequence[str]) -> list[str]:
    """Read each synthetic object from each server, and check it. Returns each response's `Cache-Status`."""
    waiting = ((url, path) for url in urls for path in paths)
    statuses = []

    async def read(session: aiohttp.ClientSession) -> None:
        for url, path in waiting:
            async with session.get(url + path, ssl=False) as response:
                body = await response.read()
            if response.status != 200:
                raise CellcacheError(f"{url}{path} answered {response.status}: {body[:200]!r}")
            if body != synthetic.content(*(synthetic.parse(path) or ("", 0))):
                raise CellcacheError(f"{url} sent wrong bytes for {path}")
            statuses.append(response.headers.get("cache-status", ""))

    async def read_together() -> None:
        async with aiohttp.ClientSession() as session:
            await asyncio.gather(*(read(session) for _ in range(_READERS)))

    asyncio.run(read_together())
    return statuses
