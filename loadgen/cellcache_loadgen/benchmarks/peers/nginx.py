"""nginx as a cache and as a proxy, set up for speed as its manual advises."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from cellcache_loadgen.benchmarks.peers.certificate import Certificate
from cellcache_loadgen.benchmarks.peers.process import HOST, Server, free_ports, serving
from cellcache_loadgen.findings import require_program

# No `tcp_nopush`: on Linux it leaves Nagle's algorithm on, which over loopback stalls responses for 40 ms.
_FRAME = """
{user}
daemon off;
worker_processes 1;
worker_rlimit_nofile 8192;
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
    proxy_max_temp_file_size 0;
    ssl_protocols TLSv1.3;
    proxy_ssl_protocols TLSv1.3;
    {http}
}}
"""

# A `proxy_set_header` here hides those of the frame.
SLICES = """
    slice {size};
    proxy_cache_key $uri$is_args$args$slice_range;
    proxy_set_header Range $slice_range;
    proxy_set_header Connection "";
    proxy_cache_valid 200 206 1d;
"""


@contextmanager
def running(folder: Path, http: str, port: int, tls: Certificate | None = None) -> Iterator[Server]:
    """One worker with these directives in its `http` block. Relative paths lie in `folder`."""
    folder.mkdir(exist_ok=True)
    # Under root the worker would become `nobody`, who cannot enter a scratch folder.
    user = "user root;" if os.geteuid() == 0 else ""
    (folder / "nginx.conf").write_text(_FRAME.format(user=user, http=http))
    command = [require_program("nginx"), "-p", str(folder), "-c", "nginx.conf"]
    with serving(command, port, folder / "log") as server:
        yield server._replace(url=f"https://{HOST}:{port}") if tls else server


def upstream(name: str, *addresses: str, balance: str = "") -> str:
    """An `upstream` block whose connections are kept alive."""
    servers = " ".join(f"server {address};" for address in addresses)
    return f"upstream {name} {{ {balance} {servers} keepalive 64; keepalive_requests 100000000; }}\n"


def cache(
    folder: Path,
    origin: str,
    sendfile: bool = True,
    slice_size: int | None = None,
    tls: Certificate | None = None,
    keys: int = 100_000,
) -> AbstractContextManager[Server]:
    """A `proxy_cache` before an origin, which keeps its files open. A folder that it used before is reused.

    With `slice_size` it fetches and stores ranges of that size. Without, it passes on a cold seek.
    """
    [port] = free_ports(1)
    ranges = SLICES.format(size=slice_size) if slice_size else "proxy_cache_max_range_offset 1;"
    http = f"""
        proxy_cache_path cache levels=1:2 keys_zone=cache:{1 + keys // 6000}m inactive=1d use_temp_path=off;
        open_file_cache max=4000;
        server {{
            {_listen(port, tls)}
            sendfile {"on" if sendfile else "off"};
            location / {{ proxy_pass http://origin; proxy_cache cache; {ranges} }}
        }}
    """
    return running(folder, upstream("origin", urlsplit(origin).netloc) + http, port, tls)


def proxy(folder: Path, behind: str, tls: Certificate | None = None) -> AbstractContextManager[Server]:
    """A proxy that stores nothing: the extra hop of a hashed pool."""
    [port] = free_ports(1)
    parts = urlsplit(behind)
    http = f"server {{ {_listen(port, tls)} location / {{ proxy_pass {parts.scheme}://behind; }} }}"
    return running(folder, upstream("behind", parts.netloc) + http, port, tls)


def entry(folder: Path, controller: str, cells: Sequence[str]) -> AbstractContextManager[Server]:
    """A way in that falls back on the cells while the controller is down, as deploy/nginx/entry.conf does."""
    [port] = free_ports(1)
    http = f"""
        server {{
            listen {HOST}:{port};
            location / {{ proxy_pass {controller}; proxy_read_timeout 1s; error_page 502 504 = @cells; }}
            location @cells {{ rewrite ^/watch(/.*) $1 break; proxy_pass http://cells; }}
        }}
    """
    return running(folder, upstream("cells", *(urlsplit(cell).netloc for cell in cells)) + http, port)


def _listen(port: int, tls: Certificate | None) -> str:
    if tls is None:
        return f"listen {HOST}:{port};"
    return f"listen {HOST}:{port} ssl; ssl_certificate {tls.chain}; ssl_certificate_key {tls.key};"
