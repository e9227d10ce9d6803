"""The public routes for clients that download packets from several cells at once.

They give only what the content route would give the same request from the cache, and share its limits.
"""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from starlette.types import Receive, Scope, Send

from cellcache import downloads
from cellcache.coding import Code, Fragment, digest_of
from cellcache.downloads import MAX_SOURCES, Checksum, Description, Source
from cellcache.http.fields import combine
from cellcache.http.freshness import Reuse
from cellcache.http.heads import Head
from cellcache.http.keys import Asked
from cellcache.messages import MAX_TARGET
from cellcache.placement import block_id
from cellcache_services.cell.front.lines import origin_headers
from cellcache_services.cell.front.viewer import Viewer
from cellcache_services.cell.group.reader import Block
from cellcache_services.cell.objects import Broken
from cellcache_services.cell.protocol import Relay
from cellcache_services.cell.routes import Running
from cellcache_services.cell.service import Service

router = APIRouter()

_DESCRIBED = ("content-type", "content-encoding", "etag", "last-modified", "date")
_MOST_SYMBOLS = 1024
_MOST_BLOCKS_MINTED = 2
"""In one answer, as a multiple of the block."""

BlockNumber = Annotated[int, Query(ge=0, lt=2**32)]
Version = Annotated[str, Query(max_length=128, description="As the description gives it.")]


@dataclass(frozen=True)
class _Visit:
    """A request about one object."""

    service: Service
    asked: Asked
    headers: dict[str, str]

    def can_use(self, head: Head) -> bool:
        catalogue = self.service.cell.objects.catalogue
        return head.serves(self.headers) and catalogue.reuse(head, self.headers) is Reuse.FRESH

    async def read(self, index: int, version: str | None = None) -> Block:
        """A block through the group, as for any viewer."""
        reading = self.service.cell.objects.reading(self.asked, self.headers)
        try:
            block = await reading.open(index)
        except Broken as fault:
            raise HTTPException(fault.status, str(fault)) from fault
        if isinstance(block, Relay):
            reading.release(block)
        if not isinstance(block, Block):
            raise HTTPException(409, "this object is not cached in blocks; ask for it with a plain GET")
        if version not in (None, block.head.version):
            raise HTTPException(412, "the object has another version by now; ask for its description again")
        if block.number != index:
            raise HTTPException(404, f"the object has no block {index}")
        return block


async def _visit(
    request: Request,
    service: Running,
    target: Annotated[str, Query(max_length=MAX_TARGET, description="The object's path and query.")],
) -> AsyncIterator[_Visit]:
    content, cell = service.content, service.cell
    if not content.ready.is_set() or content.in_progress >= cell.settings.max_requests:
        raise HTTPException(503, "this cell is starting, or has too many requests", {"Retry-After": "1"})
    asked = cell.keys.read_target(target)
    if asked.key.startswith("/_cellcache/"):
        raise HTTPException(404, "paths under /_cellcache/ are the cell's own")
    headers = origin_headers(combine(request.headers.items()))
    if request.app.state.token.check(headers.get("authorization")):
        del headers["authorization"]
    content.in_progress += 1
    try:
        yield _Visit(service, asked, headers)
    finally:
        content.in_progress -= 1


Visit = Annotated[_Visit, Depends(_visit)]


class _Packets(Response):
    """Sent as content is: at the cell's rate, counted, and only while the client listens."""

    media_type = "application/octet-stream"

    def __init__(self, fragment: Fragment, service: Service) -> None:
        super().__init__(bytes(fragment), headers={"cache-control": "no-store"})
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def body() -> AsyncGenerator[bytes | memoryview, None]:
            yield self.body

        viewer = Viewer(scope, receive, send, self._service.content.pace, self._service.cell.tally)
        with suppress(TimeoutError):
            await viewer.stream(200, self.raw_headers, body())


@router.get(downloads.OBJECT_ROUTE)
async def describe(visit: Visit, request: Request, response: Response) -> Description:
    """An object's size and version, and the cells to ask. It counts as one viewer's request."""
    service, cell = visit.service, visit.service.cell
    head = cell.objects.known(visit.asked.key, visit.headers)
    if head is None or not visit.can_use(head):
        first = await visit.read(0)
        head = first.head
        cell.tally.misses += first.trail.fetched
    cell.tally.requests += 1
    if request.headers.get("cellcache-report") != "no":
        service.journal.report(visit.asked, head.size)
    response.headers["cache-control"] = "no-store"
    nearest_first = dict.fromkeys([*cell.membership.ranking(block_id(head.key, 0)), *cell.membership.active])
    others = [
        Source(id=peer, url=cell.membership.members[peer].public_url)
        for peer in nearest_first
        if peer != cell.id and peer in cell.membership.members and cell.membership.answers(peer)
    ]
    return Description(
        key=visit.asked.key,
        version=head.version,
        size=head.size,
        headers={name: head.headers[name] for name in _DESCRIBED if name in head.headers},
        cells=[Source(id=cell.id, url=service.identity.public_url), *others[: MAX_SOURCES - 1]],
    )


@router.get(downloads.FRAGMENT_ROUTE, response_class=Response)
async def stored_fragment(
    visit: Visit,
    version: Version,
    block: BlockNumber,
    skip: Annotated[int, Query(ge=0)] = 0,
    count: Annotated[int, Query(ge=0)] = 2**16,
) -> Response:
    """Up to `count` of the packets that this cell stores, after the first `skip`. 204 if it stores none."""
    cell, stored = visit.service.cell, block_id(visit.asked.key, block)
    piece = await cell.store.get(cell.store.slot(stored))
    head = piece and cell.objects.catalogue.learn(piece.manifest.head)
    if not (piece and head and head.version == piece.manifest.head.version == version):
        return Response(status_code=204)
    if piece.whole or not visit.can_use(head):
        return Response(status_code=204)
    manifest, size = piece.manifest, piece.manifest.code.symbol_size
    if manifest.position:
        cell.store.ledger.touch(stored)
    elif not skip:
        await cell.placer.count(stored, length=manifest.length)
    ids, payloads = manifest.ids[skip : skip + count], piece.payload[skip * size : (skip + count) * size]
    return _Packets(Fragment(manifest.code, bytes.fromhex(manifest.digest), ids, payloads), visit.service)


@router.get(downloads.MINT_ROUTE, response_class=Response)
async def mint(
    visit: Visit,
    version: Version,
    block: BlockNumber,
    symbols: Annotated[int, Query(ge=1, le=_MOST_SYMBOLS)],
    ids: Annotated[str, Query(description="Runs of packet ids, as 0-127,200.")],
    systematic: bool = False,
) -> Response:
    """Any packets of a block, made now."""
    wanted = downloads.parse_ids(ids, _MOST_BLOCKS_MINTED * symbols)
    content = (await visit.read(block, version)).content
    code = Code(len(content), symbols, systematic)

    def packets() -> Response:
        return _Packets(
            Fragment(code, digest_of(content), wanted, code.encode(content, wanted)), visit.service
        )

    return await asyncio.to_thread(packets)


@router.get(downloads.CHECKSUM_ROUTE)
async def checksum(visit: Visit, version: Version, block: BlockNumber) -> Checksum:
    """A block's SHA-256."""
    content = (await visit.read(block, version)).content
    return Checksum(sha256=(await asyncio.to_thread(hashlib.sha256, content)).hexdigest())
