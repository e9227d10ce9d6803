"""The origin's routes."""

import asyncio
from contextlib import closing
from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Request, Response
from pydantic import BaseModel, Field

from cellcache.coding import Code, digest_of, symbols_for
from cellcache.http.conditions import select
from cellcache.http.ranges import Span
from cellcache.messages import MAX_TARGET
from cellcache.sizes import BLOCK_SIZE, MIB, block_count, block_length, format_size
from cellcache_services.origin.link import Link, Transfer
from cellcache_services.origin.objects import Object, ObjectChanged, Objects
from cellcache_services.origin.settings import OriginSettings
from cellcache_services.runtime.metrics import Metric, expose_metrics
from cellcache_services.runtime.problems import problem
from cellcache_services.runtime.server import bind, create_app, run

PREFIX = "/_cellcache"
MAX_PACKETS = 2048
MAX_PACKET_BYTES = 8 * MIB


class Stats(BaseModel):
    """Totals since the origin started. Its own routes, other than `packets`, are not counted."""

    requests: int
    bytes_sent: int = Field(description="Content and packets, without headers.")


class PacketQuery(BaseModel):
    """Which packets of which block."""

    path: str = Field(pattern="^/", max_length=MAX_TARGET, description="The object's path, URL-quoted.")
    block: int = Field(default=0, ge=0)
    symbols: int | None = Field(default=None, ge=1, le=1024, description="By default, what cells use.")
    systematic: bool = False
    ids: str = Field(
        pattern=r"^[0-9]{1,10}(,[0-9]{1,10})*$",
        max_length=11 * MAX_PACKETS,
        description="With commas between.",
    )


def create_origin(settings: OriginSettings) -> FastAPI:
    """The origin as an ASGI app."""
    app = create_app("cellcache origin", PREFIX)
    objects = Objects(settings.media, settings.max_age)
    link = Link(settings.rate_limit, settings.delay)
    expose_metrics(
        app,
        f"{PREFIX}/metrics",
        [
            Metric("origin_requests", "Requests for content or packets.", lambda: link.requests),
            Metric("origin_sent_bytes", "Content and packets sent.", lambda: link.bytes_sent),
        ],
    )

    async def find(quoted_path: str) -> Object:
        await link.arrive()
        found = objects.open(quoted_path)
        if found is None:
            raise HTTPException(404, "no such object")
        return found

    @app.get(f"{PREFIX}/health")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get(f"{PREFIX}/stats")
    async def stats() -> Stats:
        return Stats(requests=link.requests, bytes_sent=link.bytes_sent)

    @app.get(f"{PREFIX}/packets", response_class=Response)
    async def packets(query: Annotated[PacketQuery, Query()]) -> Response:
        """The payloads of a block's packets, one after another."""
        with closing(await find(query.path)) as found:
            payloads, digest = await _encode(found, query)

        async def read(start: int, stop: int) -> bytes:
            return payloads[start:stop]

        headers = found.headers | {"cellcache-size": str(found.size), "cellcache-digest": digest.hex()}
        return Transfer(link, 200, headers, Span(0, len(payloads)), read)

    @app.head("/{path:path}", include_in_schema=False)
    @app.get("/{path:path}", response_class=Response)
    async def content(path: str, request: Request) -> Response:
        """A file of the media folder, or `/synthetic/<size>/<name>`."""
        found = await find(request.scope["raw_path"].decode("latin-1"))
        status, span = select(request.method, request.headers, found.headers, found.size)
        if status not in (200, 206):
            found.close()
            return _without_content(status, found)
        headers = found.headers | {"accept-ranges": "bytes", "access-control-allow-origin": "*"}
        if status == 206:
            headers["content-range"] = span.content_range(found.size)
        return Transfer(link, status, headers, span, found.read, found.close)

    return app


def serve(settings: OriginSettings) -> None:
    """Run the origin until it is told to stop."""
    listener = bind(settings)
    run(create_origin(settings), listener, settings)


async def _encode(found: Object, query: PacketQuery) -> tuple[bytes, bytes]:
    if query.block >= block_count(found.size):
        raise HTTPException(404, f"the object's last block is {block_count(found.size) - 1}")
    ids = [int(text) for text in query.ids.split(",")]
    length = block_length(found.size, query.block)
    code = Code(length, query.symbols or symbols_for(length), query.systematic)
    if len(ids) > MAX_PACKETS or len(ids) * code.symbol_size > MAX_PACKET_BYTES:
        raise HTTPException(422, f"ask for at most {MAX_PACKETS} packets and {format_size(MAX_PACKET_BYTES)}")
    start = query.block * BLOCK_SIZE
    try:
        block = await found.read(start, start + length)
    except ObjectChanged:
        raise HTTPException(503, "the file is being written; ask again", {"Retry-After": "1"}) from None
    return bytes(await asyncio.to_thread(code.encode, block, ids)), digest_of(block)


def _without_content(status: int, found: Object) -> Response:
    if status == 304:
        return Response(
            None, 304, {name: value for name, value in found.headers.items() if name != "content-type"}
        )
    if status == 416:
        return problem(416, "the range lies outside the object", {"Content-Range": f"bytes */{found.size}"})
    return problem(status, "a condition of the request does not hold")
