"""A small server whose behaviour a test writes."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cellcache import synthetic


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.asked.append(self.path)
        with suppress(ConnectionError):
            self.server.answer(self)

    def body(self):
        return synthetic.content(*synthetic.parse(self.path))

    def send(self, body, status=200, **fields):
        self.send_response(status)
        for name, value in ({"content_length": len(body)} | fields).items():
            if value is not None:
                self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_):
        """Replay resets its connections when it ends."""


@pytest.fixture
def serve():
    """`serve(answer)` gives a server with `url`, and `asked`, the paths so far."""
    servers = []

    def serve(answer=lambda request: request.send(request.body())):
        server = Server(("127.0.0.1", 0), Handler)
        server.answer, server.asked, server.url = answer, [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        servers.append(server)
        return server

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()
