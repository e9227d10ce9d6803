"""Runs an ASGI app, such as FastAPI, on one request."""

import asyncio
from urllib.parse import unquote

from starlette.types import ASGIApp, Message

from cellcache_services.cell.server.request import Request


async def call_asgi(app: ASGIApp, request: Request) -> None:
    """The app bounds the body itself. It finds the request in its scope, under `request`."""
    path, _, query = request.target.partition("?")
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1" if request.is_http_1_1 else "1.0",
        "scheme": "https" if request.client.is_tls else "http",
        "method": request.method,
        "root_path": "",
        "path": unquote(path),
        "raw_path": path.encode("latin-1"),
        "query_string": query.encode("latin-1"),
        "headers": [
            (name.encode("latin-1"), value.encode("latin-1")) for name, value in request.headers.items()
        ],
        "client": (request.address, 0),
        "request": request,
    }
    body, read = request.body(1 << 62), False

    async def receive() -> Message:
        nonlocal read
        if read:
            await asyncio.Event().wait()  # a client that leaves cancels the task
        part = await anext(body, b"")
        read = not part
        return {"type": "http.request", "body": part, "more_body": not read}

    async def send(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = dict(message.get("headers", ()))
            length = headers.pop(b"content-length", None)
            lines = b"".join(b"%b: %b\r\n" % line for line in headers.items())
            return request.begin(message["status"], lines, None if length is None else int(length))
        await request.send((message.get("body", b""),))
        if not message.get("more_body"):
            await request.finish()

    await app(scope, receive, send)
