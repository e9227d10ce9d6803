"""Services that run for the length of a `with` block. Fixtures of any scope can be made from these."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import httpx

from cellcache_loadgen.launch import CELLCACHE, as_flags, launch
from tests.support.command import reserved_port
from tests.support.pool import Origin, Pool


@contextmanager
def running_pool(*arguments: str, **options: Any) -> Iterator[Pool]:
    """`cellcache up`, with keywords for flags."""
    with launch(*arguments, **options) as ready, _client() as client, closing(Pool(ready, client)) as pool:
        yield pool


@contextmanager
def running_origin(**options: Any) -> Iterator[Origin]:
    """`cellcache serve origin`, with keywords for flags."""
    with reserved_port() as port, tempfile.NamedTemporaryFile() as log, _client() as client:
        command = [*CELLCACHE, "serve", "origin", *as_flags(options | {"port": port})]
        entry = {"url": f"http://127.0.0.1:{port}", "pid": None, "command": command, "log": log.name}
        with closing(Origin(entry, client)) as origin:
            origin.start()
            yield origin


def _client() -> httpx.Client:
    # No kept connections: one to a service that has since been killed would fail the next request.
    return httpx.Client(timeout=60, trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))
