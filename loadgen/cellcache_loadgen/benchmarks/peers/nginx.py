"""nginx as a cache and as a proxy, set up for speed as its manual advises."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from cellcache_loadgen.benchmarks.peers.process import HOST, Server, free_ports, serving
from cellcache_loadgen.findings import require_program

# No `tcp_nopush`: on Linux it leaves Nagle's algorithm on, which over loopback stalls responses for 40 ms.
_FRAME = """
{user}
daemon off;
worker_processes 1;
pid nginx.pid;
error_log stderr;
events {{ worker_connections 1000; }}
http {{
    access_log off;
    sendfile on;
    keepalive_requests 100000000;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_buffer_size 64k;
    proxy_buffers 32 64k;
    proxy_cache_lock on;
    proxy_cache_valid 200 1d;
    {http}
}}
"""


@contextmanager
def running(folder: Path, http: str, port: int) -> Iterator[Server]:
    """One worker with these directives in its `http` block. Relative paths lie in `folder`."""
    folder.mkdir()
    # Under root the worker would become `nobody`, who cannot enter a scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    (folder / "nginx.conf").write_text(_FRAME.format(user=user, http=http))
    command = [require_program("nginx"), "-p", str(folder), "-c", "nginx.conf"]
    with serving(command, port, folder / "log") as server:
        yield server


def upstream(name: str, *addresses: str, balance: str = "") -> str:
    """An `upstream` block whose connections are kept alive."""
    servers = " ".join(f"server {address};" for address in addresses)
    return f"upstream {name} {{ {balance} {servers} keepalive 64; keepalive_requests 100000000; }}\n"


def cache(folder: Path, origin: str, sendfile: bool = True) -> AbstractContextManager[Server]:
    """A `proxy_cache` before an origin, which keeps its files open."""
    [port] = free_ports(1)
    http = f"""
        proxy_cache_path cache keys_zone=cache:1m max_size=1g inactive=1d use_temp_path=off;
        open_file_cache max=200;
        server {{
            listen {HOST}:{port};
            sendfile {"on" if sendfile else "off"};
            location / {{ proxy_pass http://origin; proxy_cache cache; }}
        }}
    """
    return running(folder, upstream("origin", urlsplit(origin).netloc) + http, port)


def proxy(folder: Path, behind: str) -> AbstractContextManager[Server]:
    """A proxy that stores nothing: the extra hop of a hashed pool."""
    [port] = free_ports(1)
    http = f"server {{ listen {HOST}:{port}; location / {{ proxy_pass http://behind; }} }}"
    return running(folder, upstream("behind", urlsplit(behind).netloc) + http, port)
