"""A real controller, and cells that only speak to it: they show exactly what they were told."""

import fcntl
import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from cellcache_loadgen.launch import CELLCACHE, as_flags
from tests.support.command import reserved_port
from tests.support.pool import Controller
from tests.support.waiting import wait_until

TOKEN = "a-token-for-tests"
HEARTBEAT_SECONDS = 0.5


class StandIn:
    """A cell that holds nothing. While it is away it neither beats nor takes orders."""

    def __init__(self, name: str, controller: Controller, **said) -> None:
        self.id = name
        self.away = False
        self.charters: list[dict] = []
        self.purges: list[dict] = []
        self._controller = controller
        self._stopped = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.said = {"id": name, "boot": "1", "capacity": 10**9, "peer_url": self.url}
        self.said |= {"public_url": f"{self.url}/public", **said}
        threading.Thread(target=self._server.serve_forever, args=(0.2,), daemon=True).start()
        threading.Thread(target=self._keep_beating, daemon=True).start()

    @property
    def charter(self) -> dict:
        return self.charters[-1]

    def group(self, part: str = "group") -> set[str]:
        return {member["id"] for member in self.charter[part]}

    def beat(self) -> None:
        self._obey(self._controller.post("/v1/cells", token=True, json=self.said).raise_for_status().json())

    def close(self) -> None:
        self._stopped.set()
        self._server.shutdown()
        self._server.server_close()

    def _keep_beating(self) -> None:
        while not self._stopped.wait(HEARTBEAT_SECONDS / 2):
            with suppress(httpx.HTTPError, RuntimeError):
                if not self.away:
                    self.beat()

    def _obey(self, orders: dict) -> None:
        if charter := orders["charter"]:
            self.charters.append(charter)
            self.said = self.said | {"charter_tag": charter["tag"], "plan_version": charter["plan_version"]}
        for purge in orders["purges"]:
            if purge["number"] > self.said.get("purge_number", 0):
                self.purges.append(purge)
                self.said = self.said | {"purge_number": purge["number"]}

    def _handler(self) -> type[BaseHTTPRequestHandler]:
        cell = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                if self.path == "/_cellcache/orders" and not cell.away:
                    cell._obey(json.loads(body))
                self.send_response(503 if cell.away else 200)
                self.end_headers()
                self.wfile.write(json.dumps(cell.said).encode())

            do_GET = do_POST

            def log_message(self, *_):
                pass

        return Handler


class Stage:
    """A controller with the stand-ins that have joined it."""

    def __init__(self, controller: Controller, folder: Path, stack: ExitStack) -> None:
        self.controller = controller
        self.folder = folder
        self.cells: list[StandIn] = []
        self._stack = stack

    def join(self, count: int = 1, **said) -> list[StandIn]:
        new = [StandIn(f"cell-{len(self.cells) + n + 1}", self.controller, **said) for n in range(count)]
        for cell in new:
            self._stack.callback(cell.close)
            cell.beat()
        self.cells += new
        self.settle()
        return new

    def settle(self) -> None:
        wait_until(lambda: self.read("/health")["settled"], "every cell to have its charter")

    def read(self, route: str):
        return self.controller.get(route, token=True).raise_for_status().json()

    def post(self, route: str, body=None):
        return self.controller.post(route, token=True, json=body).raise_for_status().json()

    def report(self, *requests: tuple[str, str], id: str | None = None):
        rows = [
            {"time": n, "user": user, "object": key, "size": 1000} for n, (user, key) in enumerate(requests)
        ]
        return self.post("/v1/requests", {"id": id, "requests": rows})

    def states(self) -> dict[str, str]:
        return {cell["id"]: cell["state"] for cell in self.read("/v1/cells")["cells"]}

    def sent_to(self, target: str, **options) -> str:
        location = self.controller.get(f"/watch{target}", **options).headers["location"]
        return next(cell.id for cell in self.cells if location.startswith(f"{cell.url}/"))


@contextmanager
def running_service(kind: str, folder: Path, **options) -> Iterator[Controller]:
    """`cellcache serve KIND` with its state in `folder`, not yet started."""
    folder.mkdir(exist_ok=True)
    limits = httpx.Limits(max_keepalive_connections=0)
    with (
        reserved_port() as port,
        httpx.Client(timeout=120, trust_env=False, limits=limits) as client,
        (folder / "lifeline").open("w") as lifeline,
    ):
        fcntl.flock(lifeline, fcntl.LOCK_EX)
        options = {"lifeline": lifeline.name} | options
        flags = as_flags({"port": port, "state_dir": folder, "token": TOKEN} | options)
        entry = {"url": f"http://127.0.0.1:{port}", "pid": None, "log": folder / "log"}
        entry["command"] = [*CELLCACHE, "serve", kind, *flags]
        with closing(Controller(entry, client, TOKEN)) as service:
            service.health_path = "/health" if kind == "controller" else "/_cellcache/health"
            yield service


@contextmanager
def running_stage(folder: Path, **options) -> Iterator[Stage]:
    options = {"strategy": "random", "heartbeat_seconds": HEARTBEAT_SECONDS} | options
    with running_service("controller", folder, **options) as controller, ExitStack() as stack:
        controller.start()
        yield Stage(controller, folder, stack)
