"""Starting a peer's server, and choosing the processor that it runs on."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from cellcache.errors import CellcacheError

HOST = "127.0.0.1"
_PATIENCE_SECONDS = 60


class Server(NamedTuple):
    """A server that is running."""

    url: str
    pid: int


def free_ports(count: int) -> list[int]:
    """Distinct ports that are free just now. nginx cannot pick its own."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def wait_for(condition: Callable[[], object], what: str, seconds: float = _PATIENCE_SECONDS) -> None:
    """Poll until a condition holds."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise CellcacheError(f"waited {seconds:.0f} s for {what}; try again on a quieter machine")
        time.sleep(0.05)


@contextmanager
def serving(command: Sequence[str], port: int, log: Path) -> Iterator[Server]:
    """Run a server in the foreground. The block starts once it accepts connections."""
    name = Path(command[0]).name
    environment = {key: value for key, value in os.environ.items() if not key.startswith("CELLCACHE_")}
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
        )

    def listens() -> bool:
        if process.poll() is not None:
            said = " ".join(log.read_text(errors="replace").split())[-300:]
            raise CellcacheError(f"{name} stopped with status {process.returncode}: {said}")
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    try:
        wait_for(listens, f"{name} to listen on port {port}")
        yield Server(f"http://{HOST}:{port}", process.pid)
    finally:
        process.terminate()
        try:
            process.wait(timeout=15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def on_processor(side: Literal["server", "client"]) -> Iterator[None]:
    """Keep every process that is started inside, with all its threads, to that side's one processor.

    Where the system cannot pin a process, it runs anywhere.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed) if side == "server" else max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def cpu_seconds(pids: Sequence[int]) -> float:
    """The processor time that these processes and their living children have used."""
    import psutil  # Optional: only some benchmarks need it.

    parents = [psutil.Process(pid) for pid in pids]
    processes = [process for parent in parents for process in (parent, *parent.children(recursive=True))]
    return float(sum(times.user + times.system for times in map(psutil.Process.cpu_times, processes)))


def load_note() -> str:
    """A sentence for a benchmark's notes on how busy the machine was."""
    return f"The load average was {os.getloadavg()[0]:.1f} at the end, on {os.cpu_count()} processors."


def resident_bytes(pid: int) -> int:
    """The memory that a process has in RAM, shared libraries included."""
    import psutil

    return int(psutil.Process(pid).memory_info().rss)
