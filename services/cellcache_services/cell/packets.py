"""The public routes for clients that download packets from several cells at once.

They give only what the content route would give the same request from the cache, and share its limits.
"""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from starlette.types import Receive, Scope, Send

from cellcache import downloads
from cellcache.coding import Code, Fragment, digest_of
from cellcache.downloads import MAX_SOURCES, Checksum, Description, Source
from cellcache.http.heads import Head
from cellcache.http.keys import Asked, TargetError, split_target
from cellcache.http.ranges import ByteRange
from cellcache.messages import MAX_TARGET
from cellcache.placement import block_id
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.reading import Broken, Reading
from cellcache_services.cell.routes import Running
from cellcache_services.cell.server.request import header_lines
from cellcache_services.cell.service import Service
from cellcache_services.cell.storage.pieces import Content
from cellcache_services.cell.whole_blocks import Block, read_block

router = APIRouter()

_DESCRIBED = ("content-type", "content-encoding", "etag", "last-modified", "date")
_NOT_IN_BLOCKS = "this object is not cached in blocks; ask for it with a plain GET"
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
    want: Want

    async def read(self, index: int) -> Block:
        """A block through the group, as for any viewer."""
        try:
            block = await read_block(self.service.cell.objects, self.want, index)
        except Broken as fault:
            raise HTTPException(fault.status, str(fault)) from fault
        if block is None:
            raise HTTPException(409, _NOT_IN_BLOCKS)
        return block

    async def check_access(self) -> None:
        """Open the object as a viewer would, which is where access is checked."""
        reading = Reading(self.service.cell.objects, self.want)
        try:
            opened = await reading.open(ByteRange(0, 0))
        except Broken as fault:
            raise HTTPException(fault.status, str(fault)) from fault
        finally:
            reading.close(finished=True)
        if isinstance(opened, Unstored):
            opened.response.close()
            if opened.response.status >= 400:
                raise HTTPException(opened.response.status, "the origin refuses this request")
        if not isinstance(opened, Head):
            raise HTTPException(409, _NOT_IN_BLOCKS)

    async def content(self, index: int, version: str) -> Content:
        block = await self.read(index)
        if version != block.head.version:
            raise HTTPException(412, "the object has another version by now; ask for its description again")
        if block.content is None:
            raise HTTPException(404, f"the object has no block {index}")
        return block.content


async def _visit(
    request: Request,
    service: Running,
    target: Annotated[str, Query(max_length=MAX_TARGET, description="The object's path and query.")],
) -> AsyncIterator[_Visit]:
    content, cell = service.content, service.cell
    if not content.ready.is_set() or content.in_progress >= cell.settings.max_requests:
        raise HTTPException(503, "this cell is starting, or has too many requests", {"Retry-After": "1"})
    try:
        asked = cell.routes.read(*split_target(target), {"host": request.headers.get("host", "")})
    except TargetError as fault:
        raise HTTPException(422 if fault.status == 400 else fault.status, str(fault)) from None
    content.in_progress += 1
    try:
        visit = _Visit(service, asked, content.want(request.scope["request"], asked))
        if cell.routes.settings_of(asked.key).check_access:
            await visit.check_access()
        yield visit
    finally:
        content.in_progress -= 1


Visit = Annotated[_Visit, Depends(_visit)]


class _Packets(Response):
    """Sent as content is: at the cell's rate, counted, and only while the client listens."""

    def __init__(self, fragment: Fragment, service: Service) -> None:
        super().__init__(bytes(fragment))
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = scope["request"]
        lines = header_lines({"content-type": "application/octet-stream", "cache-control": "no-store"})
        request.begin(200, lines, len(self.body))
        await self._service.content.output.send(request, (self.body,))
        await request.finish()


@router.get(downloads.OBJECT_ROUTE)
async def describe(visit: Visit, request: Request, response: Response) -> Description:
    """An object's size and version, and the cells to ask. It counts as one viewer's request."""
    service, cell = visit.service, visit.service.cell
    head = cell.catalogue.known(visit.asked.key)
    if head is None or head.status != 200 or not cell.catalogue.is_fresh(head, visit.want.headers):
        first = await visit.read(0)
        head = first.head
        cell.metrics.misses += first.fetched
    cell.metrics.requests += 1
    if request.headers.get("cellcache-report") != "no":
        service.access_log.report(visit.asked, head.size)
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
    piece = await cell.store.read(stored)
    head = cell.catalogue.learn(piece.manifest.head) if piece else None
    if not (piece and head and head.version == piece.manifest.head.version == version):
        return Response(status_code=204)
    if (
        piece.manifest.whole
        or head.key != visit.asked.key
        or not cell.catalogue.is_fresh(head, visit.want.headers)
    ):
        return Response(status_code=204)
    manifest, size = piece.manifest, piece.manifest.code.symbol_size
    if manifest.position:
        cell.store.ledger.touch(stored)
    elif not skip:
        cell.placer.count(stored, manifest.length, 1)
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
    content = await visit.content(block, version)
    code = Code(len(content), symbols, systematic)

    def packets() -> Response:
        return _Packets(
            Fragment(code, digest_of(content), wanted, code.encode(content, wanted)), visit.service
        )

    return await asyncio.to_thread(packets)


@router.get(downloads.CHECKSUM_ROUTE)
async def checksum(visit: Visit, version: Version, block: BlockNumber) -> Checksum:
    """A block's SHA-256."""
    content = await visit.content(block, version)
    return Checksum(sha256=(await asyncio.to_thread(hashlib.sha256, content)).hexdigest())
