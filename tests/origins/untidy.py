"""A real HTTP server that answers each request by a function of the test's, and whose link can fail."""

import hashlib
import random
import re
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.message import Message
from email.utils import parsedate_to_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

HOUR = {"Cache-Control": "max-age=3600"}
LONG_AGO = "Wed, 01 Jan 2020 00:00:00 GMT"
_CHUNK = 65_536


@dataclass
class Asked:
    method: str
    target: str
    headers: Message
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query))


@dataclass
class Answer:
    status: int | None = 200
    """None: close the connection after `before`."""
    headers: dict = field(default_factory=dict)
    body: object = b""
    """Bytes, or an iterator of them for a response with no length."""
    before: bytes = b""
    """Raw bytes to send first, such as interim responses."""
    break_after: int | None = None


def content(name, size):
    return random.Random(name).randbytes(size)


def as_file(asked, body, headers=HOUR, tag=...):
    """The answer of a tidy file server: a tag, conditions and single ranges. `tag=None` sends none."""
    tag = f'"{hashlib.md5(body).hexdigest()}"' if tag is ... else tag
    headers = headers | ({"ETag": tag} if tag else {})
    if tag and asked.headers.get("If-None-Match") == tag:
        return Answer(304, headers)
    if asked.headers.get("If-Match", tag) != tag:
        return Answer(412)
    if modified := headers.get("Last-Modified"):
        if _is_later(modified, asked.headers.get("If-Unmodified-Since", modified)):
            return Answer(412)
        since = "If-None-Match" not in asked.headers and asked.headers.get("If-Modified-Since")
        if since and not _is_later(modified, since):
            return Answer(304, headers)
    part = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.headers.get("Range", ""))
    if not part or asked.headers.get("If-Range", tag) not in (tag, headers.get("Last-Modified", tag)):
        return Answer(200, headers, body)
    start = int(part[1]) if part[1] else max(0, len(body) - int(part[2]))
    stop = min(int(part[2]) + 1, len(body)) if part[1] and part[2] else len(body)
    if start >= len(body):
        return Answer(416, {"Content-Range": f"bytes */{len(body)}"})
    return Answer(206, headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(body)}"}, body[start:stop])


def _is_later(date, other):
    return parsedate_to_datetime(date) > parsedate_to_datetime(other)


class UntidyOrigin(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers = {}
        self.asked = []
        self.sent = Counter()
        """Bytes of content, by path."""
        self.link_is_up = threading.Event()
        """While it is clear, requests get neither an answer nor a closed connection."""
        self.link_is_up.set()

    def on(self, path, answer):
        """`answer` makes an `Answer` from what was `Asked`, or None to drop the connection."""
        self.answers[path] = answer

    def publish(self, path, size=0, headers=HOUR, *, body=None, tag=...):
        body = content(path + self.url, size) if body is None else body
        self.on(path, lambda asked: as_file(asked, body, headers, tag))
        return body

    def requests(self, path):
        return [asked for asked in self.asked if asked.path == path]

    def sent_under(self, prefix):
        return sum(size for path, size in self.sent.items() if path.startswith(prefix))

    @contextmanager
    def silent(self):
        self.link_is_up.clear()
        try:
            yield
        finally:
            self.link_is_up.set()

    def handle_error(self, *_):
        """Cells close connections whose responses they do not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        asked = Asked(self.command, self.path, self.headers, body)
        self.server.asked.append(asked)
        answer = None
        if self.server.link_is_up.is_set():
            answer = self.server.answers.get(asked.path, lambda _: Answer(404, {}, b"no such thing"))(asked)
        else:
            self.server.link_is_up.wait(120)
        self.wfile.write(answer.before if answer else b"")
        if answer is None or answer.status is None:
            self.close_connection = True
            return
        self.send_response_only(answer.status)
        for name, value in ({"Date": self.date_time_string()} | answer.headers).items():
            if value is not None:
                self.send_header(name, value)
        sized = isinstance(answer.body, bytes)
        if answer.status not in (204, 304):
            self.send_header(*("Content-Length", len(answer.body)) if sized else ("Connection", "close"))
        self.end_headers()
        if self.command != "HEAD":
            self._send(asked.path, answer, sized)

    do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_GET

    def _send(self, path, answer, sized):
        body = answer.body[: answer.break_after] if sized else None
        self.close_connection |= not sized or answer.break_after is not None
        for part in (body[at : at + _CHUNK] for at in range(0, len(body), _CHUNK)) if sized else answer.body:
            self.server.sent[path] += len(part)
            self.wfile.write(part)

    def log_message(self, *_):
        pass


@contextmanager
def untidy_origin():
    with UntidyOrigin() as origin:
        threading.Thread(target=origin.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield origin
        finally:
            origin.link_is_up.set()
            with suppress(OSError):
                origin.shutdown()
