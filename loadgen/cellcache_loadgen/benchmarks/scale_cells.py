"""Stand-ins for many cells, which speak to a real controller and hold nothing."""

import asyncio
import random
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
from aiohttp import web

from cellcache.errors import CellcacheError
from cellcache.sizes import GIB, MIB
from cellcache_loadgen.benchmarks.peers.process import (
    HOST,
    Server,
    free_ports,
    on_processor,
    serving,
    wait_for,
)
from cellcache_loadgen.launch import CELLCACHE, as_flags

USERS = 100_000
OBJECTS = 10_000
_JOIN_SECONDS = 120


@contextmanager
def running_controller(heartbeat_seconds: float) -> Iterator[tuple[Server, str]]:
    """A controller on one processor, with SQLite and the default strategy, and its token."""
    with tempfile.TemporaryDirectory(prefix="cellcache-") as folder, ExitStack() as stack:
        (port,) = free_ports(1)
        token_file = Path(folder, "token")
        flags = as_flags(
            {
                "port": port,
                "state_dir": folder,
                "token_file": token_file,
                "heartbeat_seconds": heartbeat_seconds,
            }
        )
        with on_processor("server"):
            server = stack.enter_context(
                serving([*CELLCACHE, "serve", "controller", *flags], port, Path(folder, "log"))
            )
        wait_for(token_file.exists, "the controller to start")
        yield server, token_file.read_text().strip()


class _Charter(msgspec.Struct):
    """The group is skipped: real cells would each read it on a machine of their own."""

    tag: str
    plan_version: int


class _Orders(msgspec.Struct):
    charter: _Charter | None


@dataclass
class _Cell:
    heartbeat: dict[str, Any]
    reports: int = 0

    def obey(self, orders: bytes) -> None:
        if charter := msgspec.json.decode(orders, type=_Orders).charter:
            self.heartbeat |= {"charter_tag": charter.tag, "plan_version": charter.plan_version}


class Cells:
    """They send heartbeats and reports, take their charters, and answer for their counters."""

    def __init__(self, count: int, url: str, session: aiohttp.ClientSession) -> None:
        self.count = count
        self._session = session
        self._random = random.Random(count)
        self._cells = [
            _Cell(
                {"id": f"cell-{number}", "boot": "1", "capacity": 100 * GIB, "counters": {"requests": 0}}
                | dict.fromkeys(("public_url", "peer_url"), f"{url}/{number}")
            )
            for number in range(count)
        ]

    async def beat(self, turn: int) -> None:
        cell = self._cells[turn % self.count]
        cell.heartbeat["counters"]["requests"] += 1
        cell.obey(await self._post("/v1/cells", cell.heartbeat))

    async def report(self, turn: int, rows: int) -> None:
        cell = self._cells[turn % self.count]
        cell.reports += 1
        name, now = cell.heartbeat["id"], time.time()
        requests = [
            {"time": now, "user": user, "object": path, "size": 10 * MIB, "cell": name}
            for user, path in (self._draw() for _ in range(rows))
        ]
        await self._post("/v1/requests", {"id": f"{name}/{cell.reports}", "requests": requests})

    async def watch(self) -> None:
        user, path = self._draw()
        async with self._session.get(f"/watch{path}?user={user}", allow_redirects=False) as response:
            if response.status != 307:
                raise CellcacheError(f"the controller answered a viewer with {response.status}")

    async def health(self) -> dict[str, Any]:
        async with self._session.get("/health") as response:
            return await response.json()

    async def settled(self) -> None:
        """Return once every cell has its charter."""
        deadline = time.monotonic() + _JOIN_SECONDS
        while not (self._all_have_charters() and (await self.health())["settled"]):
            if time.monotonic() > deadline:
                raise CellcacheError(f"{self.count} cells did not get their charters; try a quieter machine")
            await asyncio.sleep(0.1)

    async def answer(self, request: web.Request) -> web.Response:
        cell = self._cells[int(request.match_info["number"])]
        if request.match_info["route"] == "orders":
            cell.obey(await request.read())
        return web.json_response(cell.heartbeat)

    def _all_have_charters(self) -> bool:
        return all("charter_tag" in cell.heartbeat for cell in self._cells)

    def _draw(self) -> tuple[str, str]:
        """A user, and an object by Zipf's law."""
        return f"user-{self._random.randrange(USERS)}", f"/{int(OBJECTS ** self._random.random())}.mp4"

    async def _post(self, route: str, body: object) -> bytes:
        async with self._session.post(route, json=body) as response:
            if response.status != 200:
                raise CellcacheError(f"the controller answered {route} with {response.status}")
            return await response.read()


@asynccontextmanager
async def simulated_cells(count: int, controller: str, token: str) -> AsyncIterator[Cells]:
    """One server answers for all of them, each under a path of its own."""
    (port,) = free_ports(1)
    async with aiohttp.ClientSession(
        controller, headers={"Authorization": f"Bearer {token}"}, connector=aiohttp.TCPConnector(limit=256)
    ) as session:
        cells = Cells(count, f"http://{HOST}:{port}", session)
        app = web.Application(client_max_size=16 * MIB)
        app.router.add_route("*", "/{number}/_cellcache/{route}", cells.answer)
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        try:
            await web.TCPSite(runner, HOST, port, backlog=1024).start()
            yield cells
        finally:
            await runner.cleanup()
