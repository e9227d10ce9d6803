"""A real HTTP server whose every habit and fault a test can set, and which records what it was asked."""

import hashlib
import random
import re
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Resource:
    body: bytes
    headers: dict = field(default_factory=lambda: {"Cache-Control": "max-age=3600"})
    status: int = 200
    tagged: bool = True
    ranges: bool = True
    length: bool = True
    longest_range: int | None = None
    break_after: int | None = None
    """Close the connection after this many bytes of a response."""
    hold_at: int | None = None
    """Wait for `release` on reaching this offset of the object."""
    release: threading.Event = field(default_factory=threading.Event)
    refusals: list = field(default_factory=list)
    """Statuses for the next requests, one each, with `Retry-After: 1`."""
    raw: bytes | None = None
    """Sent in place of a response."""
    body_for: object = None
    """A function from the request's headers to the body."""
    requests: list = field(default_factory=list)
    bytes_sent: int = 0

    @property
    def tag(self):
        return tag_of(self.body)


def tag_of(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


class ScriptedOrigin(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.resources = {}
        self.targets = []

    def publish(self, target, size=0, **habits):
        body = habits.pop("body", None)
        resource = Resource(random.Random(target).randbytes(size) if body is None else body, **habits)
        self.resources[target] = resource
        return resource

    def handle_error(self, *_):
        """Cells close connections whose responses they do not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.targets.append(self.path)
        resource = self.server.resources.get(self.path) or Resource(b"no such thing", {}, 404)
        self.content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        while "Transfer-Encoding" in self.headers and (size := int(self.rfile.readline(), 16)):
            self.content += self.rfile.read(size + 2)[:size]
        resource.requests.append((self.command, self.headers, self.content))
        if resource.raw is not None:
            self.close_connection = True
            return self.wfile.write(resource.raw)
        if resource.refusals:
            refusal = b"HTTP/1.1 %d No\r\nRetry-After: 1\r\nContent-Length: 0\r\n\r\n"
            return self.wfile.write(refusal % resource.refusals.pop(0))
        body = resource.body_for(self.headers) if resource.body_for else resource.body
        headers = resource.headers | ({"ETag": tag_of(body)} if resource.tagged else {})
        status, start, stop = self._select(resource, body, headers)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        if status != 304:
            self.send_header(
                *(("Content-Length", stop - start) if resource.length else ("Transfer-Encoding", "chunked"))
            )
        self.end_headers()
        if self.command != "HEAD" and status != 304:
            self._send(resource, body, start, stop)

    do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_GET

    def _select(self, resource, body, headers):
        if resource.status != 200 or self.command not in ("GET", "HEAD"):
            return resource.status, 0, len(body)
        if "ETag" in headers and self.headers.get("If-None-Match") == headers["ETag"]:
            return 304, 0, 0
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not asked or not resource.ranges:
            return 200, 0, len(body)
        start = int(asked[1])
        stop = min(int(asked[2] or len(body)) + 1, len(body), start + (resource.longest_range or len(body)))
        if start >= len(body):
            headers["Content-Range"] = f"bytes */{len(body)}"
            return 416, 0, 0
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
        return 206, start, stop

    def _send(self, resource, body, start, stop):
        for at in range(start, stop, 65536):
            if resource.hold_at is not None and at >= resource.hold_at:
                resource.release.wait(60)
            if resource.break_after is not None and at - start >= resource.break_after:
                self.close_connection = True
                return
            part = body[at : min(at + 65536, stop)]
            resource.bytes_sent += len(part)
            self.wfile.write(part if resource.length else b"%x\r\n%b\r\n" % (len(part), part))
        if not resource.length:
            self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass


@contextmanager
def scripted_origin(tls=None):
    with ScriptedOrigin(tls) as origin:
        threading.Thread(target=origin.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield origin
        finally:
            for resource in origin.resources.values():
                resource.release.set()
            with suppress(OSError):
                origin.shutdown()
