"""Handles on running services, so that a test reads as a story."""

import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from cellcache_loadgen.launch import start_service
from tests.support.waiting import has_ended, wait_until


class Service:
    """One process. Requests take a path, and carry the token only if `token=True`."""

    health_path = "/_cellcache/health"

    def __init__(self, entry: dict[str, Any], client: httpx.Client, token: str = "") -> None:
        self.url: str = entry["url"]
        self.pid: int = entry["pid"]
        self._entry = entry
        self._client = client
        self._token = token
        self._started: list[subprocess.Popen[bytes]] = []

    def request(self, method: str, path: str, *, token: bool = False, **options: Any) -> httpx.Response:
        if token:
            options["headers"] = {"Authorization": f"Bearer {self._token}", **options.get("headers", {})}
        return self._client.request(method, self.url + path, **options)

    def get(self, path: str, **options: Any) -> httpx.Response:
        return self.request("GET", path, **options)

    def post(self, path: str, **options: Any) -> httpx.Response:
        return self.request("POST", path, **options)

    def log(self) -> str:
        return Path(self._entry["log"]).read_text()

    def kill(self, number: int = signal.SIGKILL) -> None:
        """End the process, and return once it is gone."""
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)
        wait_until(lambda: has_ended(self.pid), f"{self.url} to end")

    def pause(self) -> None:
        os.kill(self.pid, signal.SIGSTOP)

    def resume(self) -> None:
        os.kill(self.pid, signal.SIGCONT)

    def spawn(self, *flags: str) -> subprocess.Popen[bytes]:
        """Start it with the same port and state as before."""
        process = start_service(self._entry | {"command": [*self._entry["command"], *flags]})
        self._started.append(process)
        self.pid = process.pid
        return process

    def start(self, *flags: str) -> None:
        """Spawn it, and return once it is healthy."""
        process = self.spawn(*flags)

        def healthy() -> bool:
            assert process.poll() is None, self.log()
            return self.get(self.health_path).is_success

        wait_until(healthy, f"{self.url} to start")

    def restart(self) -> None:
        if not has_ended(self.pid):
            self.kill()
        self.start()

    def close(self) -> None:
        """End the processes that the test itself started."""
        for process in self._started:
            process.kill()
            process.wait()


class Cell(Service):
    def __init__(self, entry: dict[str, Any], client: httpx.Client, token: str) -> None:
        super().__init__(entry, client, token)
        self.id: str = entry["id"]
        self.state_dir = Path(entry["state_dir"])

    def stats(self) -> dict[str, Any]:
        """Its heartbeat as of now: `used`, `pieces`, `counters` and more."""
        return self.get("/_cellcache/stats", token=True).raise_for_status().json()

    def metric(self, name: str) -> float:
        lines = self.get("/_cellcache/metrics").text.splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"cellcache_{name} "))

    def settle(self) -> None:
        """Wait until it has done the storing that its responses left behind."""
        self.post("/_cellcache/flush", token=True).raise_for_status()

    def pieces(self) -> list[Path]:
        return sorted(self.state_dir.glob("pieces/*/*"))

    def bytes_on_disk(self) -> int:
        total = 0
        for path in self.pieces():
            with suppress(FileNotFoundError):
                total += path.stat().st_size if path.is_file() else 0
        return total


class Controller(Service):
    health_path = "/health"


@dataclass
class Backhaul:
    """What the origin sent during a `counting` block."""

    bytes: int = 0
    requests: int = 0


class Origin(Service):
    def stats(self) -> dict[str, int]:
        return self.get("/_cellcache/stats").raise_for_status().json()

    @contextmanager
    def counting(self) -> Iterator[Backhaul]:
        """The result is filled in when the block ends."""
        before, backhaul = self.stats(), Backhaul()
        yield backhaul
        after = self.stats()
        backhaul.bytes = after["bytes_sent"] - before["bytes_sent"]
        backhaul.requests = after["requests"] - before["requests"]


class Pool:
    """The services of one `cellcache up`."""

    def __init__(self, ready: dict[str, Any], client: httpx.Client) -> None:
        self.ready = ready
        self.token: str = ready["token"]
        self.controller = Controller(ready["controller"], client, self.token)
        self.cells = [Cell(entry, client, self.token) for entry in ready["cells"]]
        self.origin = Origin(ready["origin"], client)

    def watch(self, path: str, user: str = "viewer", times: int = 1, **options: Any) -> httpx.Response:
        """Ask as a player does, through the controller's redirect. Returns the last response."""
        for _ in range(times):
            response = self.controller.get(
                f"/watch{path}", params={"user": user}, follow_redirects=True, **options
            )
        return response

    def settle(self) -> None:
        """Twice round, since one cell's work can leave another some."""
        for cell in self.cells * 2:
            cell.settle()

    def stats(self) -> dict[str, Any]:
        """The controller's `/v1/stats`, with every cell's counters as of now."""
        return self.controller.get("/v1/stats?fresh=true", token=True).raise_for_status().json()

    def close(self) -> None:
        for service in [*self.cells, self.controller, self.origin]:
            service.close()
