"""cellcache's own origin, alone, for a benchmark that puts several caches before it."""

from contextlib import AbstractContextManager
from pathlib import Path

import httpx

from cellcache_loadgen.benchmarks.peers.process import Server, free_ports, serving
from cellcache_loadgen.launch import CELLCACHE, as_flags


def running(folder: Path, **options: object) -> AbstractContextManager[Server]:
    """`cellcache serve origin`, with keywords for flags. Its log goes into `folder`."""
    folder.mkdir(exist_ok=True)
    [port] = free_ports(1)
    command = [*CELLCACHE, "serve", "origin", *as_flags(options | {"port": port})]
    return serving(command, port, folder / "origin.log")


def requests_seen(url: str) -> int:
    """The origin's own count of requests for content."""
    # Plain HTTP: loading certificates would take longer than some of what is timed.
    return int(httpx.get(f"{url}/_cellcache/stats", trust_env=False, verify=False).json()["requests"])
