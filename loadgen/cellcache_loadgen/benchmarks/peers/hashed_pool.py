"""The pool that operators run today: nginx caches behind `hash ... consistent`."""

import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.benchmarks.peers import nginx
from cellcache_loadgen.benchmarks.peers.process import HOST, free_ports, wait_for

# nginx leaves `max_size` to a process that sleeps for ten seconds whenever it finds nothing to evict, and
# in ten seconds a replay writes many times a cache's size. That process serves all the caches of one nginx,
# and wakes when the most urgent asks. So one more cache, of size zero, is kept supplied with tiny entries:
# it evicts one a round, and asks for the next round in 10 ms.
_METRONOME = """
    proxy_cache_path metronome keys_zone=metronome:2m max_size=0 manager_files=1 manager_sleep=10ms
        use_temp_path=off;
    server {{
        listen {address};
        location = /beat {{ return 200 "."; }}
        location = / {{
            proxy_pass http://metronome/beat;
            proxy_cache metronome;
            proxy_cache_key $request_id;
        }}
    }}
"""
_BEATS_IN_STORE = 3000
"""Half a minute's worth, so that the supply outlasts any stall of a busy machine."""

_CACHE = """
    proxy_cache_path cache-{number} keys_zone=cache-{number}:8m max_size={capacity} inactive=1d
        manager_files=10000 manager_sleep=10ms use_temp_path=off;
    server {{
        listen {address};
        location / {{
            proxy_pass http://origin;
            proxy_cache cache-{number};
            proxy_cache_min_uses {min_uses};
            {slices}
        }}
    }}
"""

# Each request is logged with the box that it is taken to have entered at, one of all at random.
_FRONT = """
    split_clients $request_id $entry {{ {entries} }}
    log_format hops "$entry $upstream_addr $body_bytes_sent";
    server {{
        listen {address};
        access_log hops.log hops;
        add_header X-Cache-Status $upstream_http_x_cache_status;
        proxy_hide_header X-Cache-Status;
        location / {{ proxy_pass http://caches; }}
    }}
"""


@dataclass(frozen=True)
class Hop:
    """One request's way through the pool."""

    entry: str
    cache: str
    size: int


@dataclass(frozen=True)
class HashedPool:
    """A running pool."""

    url: str
    addresses: list[str]
    """Of the caches."""
    folder: Path

    @property
    def cache_folders(self) -> list[Path]:
        return [self.folder / f"cache-{number}" for number in range(len(self.addresses))]

    def hops(self) -> list[Hop]:
        """Every request so far, by nginx's own log."""
        rows = map(str.split, (self.folder / "hops.log").read_text().splitlines())
        return [Hop(row[0], row[-2], int(row[-1])) for row in rows]


@contextmanager
def running(folder: Path, origin: str, caches: int, capacity: int, min_uses: int = 1) -> Iterator[HashedPool]:
    """Caches of `capacity` bytes each, which store slices of a block's size.

    The `with` block starts once nginx is enforcing the capacity, in some ten seconds.
    """
    slices = nginx.SLICES.format(size=BLOCK_SIZE)
    ports = free_ports(caches + 2)
    front, metronome, *addresses = (f"{HOST}:{port}" for port in ports)
    shares = [f"{100 / caches:.2f}%"] * (caches - 1) + ["*"]
    entries = " ".join(f"{share} {address};" for share, address in zip(shares, addresses, strict=True))
    http = [
        nginx.upstream("origin", urlsplit(origin).netloc),
        nginx.upstream("caches", *addresses, balance="hash $uri consistent;"),
        nginx.upstream("metronome", metronome),
        "add_header X-Cache-Status $upstream_cache_status;",
        _METRONOME.format(address=metronome),
        _FRONT.format(address=front, entries=entries),
        *(
            _CACHE.format(number=number, address=address, capacity=capacity, min_uses=min_uses, slices=slices)
            for number, address in enumerate(addresses)
        ),
    ]
    with (
        nginx.running(folder, "".join(http), ports[0]) as server,
        _beating(metronome, folder / "metronome"),
    ):
        yield HashedPool(server.url, addresses, folder)


@contextmanager
def _beating(address: str, entries: Path) -> Iterator[None]:
    """Keep the metronome's cache supplied."""
    stop = threading.Event()

    def supply() -> None:
        with closing(HTTPConnection(address)) as connection:
            for _ in range(_BEATS_IN_STORE - len(os.listdir(entries))):
                connection.request("GET", "/")
                connection.getresponse().read()

    def keep_supplying() -> None:
        while not stop.wait(1):
            supply()

    supply()
    stored = len(os.listdir(entries))
    wait_for(lambda: len(os.listdir(entries)) < stored, "nginx to start evicting")
    thread = threading.Thread(target=keep_supplying)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
