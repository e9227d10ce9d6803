"""Varnish as a cache in memory before one origin."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from cellcache_loadgen.benchmarks.peers.process import HOST, Server, free_ports, serving
from cellcache_loadgen.findings import require_program


@contextmanager
def cache(folder: Path, origin: str) -> Iterator[Server]:
    """Varnish with its default policy, kept to `folder`."""
    folder.mkdir()
    [port] = free_ports(1)
    command = [
        require_program("varnishd", "varnish"),
        *("-F", "-j", "none", "-T", "none", "-n", str(folder / "work")),
        *("-a", f"{HOST}:{port}", "-b", urlsplit(origin).netloc, "-s", "malloc,256m", "-t", "86400"),
    ]
    with serving(command, port, folder / "log") as server:
        yield server
