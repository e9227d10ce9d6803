"""Stand-ins for many cells, which send a real controller all that real cells would, and hold nothing."""

import asyncio
import random
import resource
import secrets
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from cellcache.errors import CellcacheError
from cellcache.messages import Heartbeat
from cellcache.sizes import GIB, MIB
from cellcache_loadgen.benchmarks.peers.process import HOST, free_ports, on_processor, serving, wait_for
from cellcache_loadgen.benchmarks.scale_wire import Connection
from cellcache_loadgen.launch import CELLCACHE, as_flags

REPORT_ROWS = 10
BUSY_REPORT_ROWS = 125
"""A second's requests at a cell with 500 viewers of four-second segments."""
USERS = 100_000
PATHS = [f"/{number}.mp4" for number in range(5000)]
_JOIN_SECONDS = 120
_FILES_A_CELL = 3


class Controller(NamedTuple):
    url: str
    pid: int
    token: str

    def connection(self) -> Connection:
        return Connection(self.url, self.token)


@contextmanager
def running_controller(**options: float) -> Iterator[Controller]:
    """A controller on one processor, with SQLite and the default strategy."""
    with tempfile.TemporaryDirectory(prefix="cellcache-") as folder, ExitStack() as stack:
        (port,) = free_ports(1)
        token_file = Path(folder, "token")
        flags = as_flags({"port": port, "state_dir": folder, "token_file": token_file, **options})
        with on_processor("server"):
            server = stack.enter_context(
                serving([*CELLCACHE, "serve", "controller", *flags], port, Path(folder, "log"))
            )
        wait_for(token_file.exists, "the controller to start")
        yield Controller(server.url, server.pid, token_file.read_text().strip())


class _Charter(msgspec.Struct):
    """The group is skipped: real cells would each read it on a machine of their own."""

    tag: str
    plan_version: int


class _Orders(msgspec.Struct):
    charter: _Charter | None


class StandIn:
    """What one cell says, over whichever connection it is given."""

    def __init__(self, number: int, url: str, dice: random.Random) -> None:
        self.said = Heartbeat(
            id=f"cell-{number}", boot=secrets.token_hex(8), public_url=url, peer_url=url, capacity=100 * GIB
        ).model_dump()
        self._dice = dice

    async def beat(self, connection: Connection) -> None:
        self.obey(await connection.ask("/v1/cells", msgspec.json.encode(self.said)))

    async def fetch_charter(self, connection: Connection) -> None:
        """A heartbeat as after a new plan, which is answered with the whole charter."""
        self.said["charter_tag"] = ""
        await self.beat(connection)

    async def report(self, connection: Connection, rows: int) -> None:
        name, now = self.said["id"], time.time()
        self.said["counters"]["requests"] += rows
        self.said["pieces"] += rows
        requests = [
            {"time": now, "user": user, "object": path, "size": 10 * MIB, "cell": name}
            for user, path in (self._draw() for _ in range(rows))
        ]
        report = {"id": f"{name}-{secrets.token_hex(12)}", "requests": requests}
        await connection.ask("/v1/requests", msgspec.json.encode(report))

    async def watch(self, connection: Connection, path: str | None = None) -> None:
        """Ask as a viewer would, for a drawn object unless one is named."""
        user, drawn = self._draw()
        await connection.ask(f"/watch{path or drawn}?user={user}", expect=307)

    def obey(self, orders: bytes) -> None:
        if charter := msgspec.json.decode(orders, type=_Orders).charter:
            self.said |= {"charter_tag": charter.tag, "plan_version": charter.plan_version}

    def _draw(self) -> tuple[str, str]:
        """A user, and an object by Zipf's law."""
        return f"user-{int(USERS * self._dice.random())}", PATHS[int(len(PATHS) ** self._dice.random()) - 1]


@asynccontextmanager
async def stand_ins(count: int) -> AsyncIterator[list[StandIn]]:
    """One server takes the controller's calls for all of them, each under a path of its own."""

    async def answer(request: web.Request) -> web.Response:
        cell = cells[int(request.match_info["number"])]
        if request.match_info["route"] == "orders":
            cell.obey(await request.read())
        return web.Response(body=msgspec.json.encode(cell.said))

    _allow_open_files(_FILES_A_CELL * count)
    (port,), dice = free_ports(1), random.Random(1)
    cells = [StandIn(number, f"http://{HOST}:{port}/{number}", dice) for number in range(count)]
    app = web.Application(client_max_size=16 * MIB)
    app.router.add_route("*", "/{number}/_cellcache/{route}", answer)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, HOST, port, backlog=1024).start()
        yield cells
    finally:
        await runner.cleanup()


async def health(controller: Controller) -> dict[str, Any]:
    with closing(controller.connection()) as connection:
        return msgspec.json.decode(await connection.ask("/health"), type=dict[str, Any])


async def settled(controller: Controller, cells: list[StandIn]) -> None:
    """Return once every cell has its charter."""
    deadline = time.monotonic() + _JOIN_SECONDS
    while not (all(cell.said["charter_tag"] for cell in cells) and (await health(controller))["settled"]):
        if time.monotonic() > deadline:
            raise CellcacheError(f"{len(cells)} cells did not get their charters; try a quieter machine")
        await asyncio.sleep(0.1)


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
        except (ValueError, OSError):
            raise CellcacheError(f"the benchmark needs {count} open files; raise `ulimit -n`") from None
