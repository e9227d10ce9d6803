"""Objects as streams of bytes: open one, then read any span of that one version, a little ahead."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing

from msgspec.structs import replace
from xxhash import xxh3_128

from cellcache.http.conditions import strong_validator
from cellcache.http.fields import combine
from cellcache.http.heads import Bypass, Head
from cellcache.http.keys import Asked
from cellcache.http.ranges import Span
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.group.reader import Block, Reader
from cellcache_services.cell.protocol import (
    Changed,
    Chunk,
    Elsewhere,
    Failed,
    Lost,
    More,
    Pass,
    Read,
    Relay,
    Release,
    Reply,
)
from cellcache_services.cell.storage.pieces import Content
from cellcache_services.cell.tasks import acknowledge

_DETOURS = 3


class Broken(Exception):
    """The rest of a response cannot be had. The viewer must see a failure, never other bytes."""

    def __init__(self, detail: str, status: int = 502) -> None:
        super().__init__(detail)
        self.status = status


class Superseded(Broken):
    """The origin has another version by now."""


class Objects:
    def __init__(self, reader: Reader, catalogue: Catalogue, peers: Peers, read_ahead: int) -> None:
        self.reader = reader
        self.catalogue = catalogue
        self.peers = peers
        self.read_ahead = read_ahead

    def known(self, key: str, headers: dict[str, str]) -> Head | None:
        """The newest head that this cell knows for the variant that a request selects, fresh or not."""
        head = self.catalogue.known(key)
        if head and head.variant:
            head = self.catalogue.known(head.key_for(headers))
        return head if head and head.serves(headers) else None

    def reading(self, asked: Asked, headers: dict[str, str], preload: bool = False) -> "Reading":
        head = self.known(asked.key, headers)
        return Reading(
            self, Read(head.key if head else asked.key, asked.target, 0, headers, head, preload=preload)
        )


class Reading:
    """One request's passage through one object."""

    def __init__(self, objects: Objects, want: Read) -> None:
        self.head = want.head
        """Before `open`, the newest known; after it, the version being read."""
        self.fetched = False
        """Whether it has needed content from the origin."""
        self.fetched_bytes = 0
        self._objects = objects
        self._want = want
        self._opened: Block | None = None

    async def open(self, index: int) -> Block | Relay | Pass:
        """Settle on a version by reading one block, the first if the object is shorter. Raises `Broken`."""
        want = replace(self._want, index=index) if index else self._want
        for _ in range(_DETOURS):
            reply = await self._read(want)
            if isinstance(reply, Elsewhere):
                want = replace(want, key=reply.key, index=reply.index, head=None)
                continue
            if isinstance(reply, Block):
                self._want, self._opened, self.head = want, reply, reply.head
            if isinstance(reply, Block | Relay | Pass):
                return reply
            raise _broken(reply)
        return Pass(Bypass.VARY_ALL)

    async def content(self, span: Span) -> AsyncGenerator[Content, None]:
        """A span of the opened version. Raises `Broken`."""
        indexes = range(span.start // BLOCK_SIZE, -(-span.stop // BLOCK_SIZE))
        waiting = iter(indexes)
        ahead: deque[asyncio.Task[Block | Reply]] = deque()
        sent = xxh3_128() if self.head and not self.head.ranged else None
        try:
            for index in indexes:
                while len(ahead) <= self._objects.read_ahead and (later := next(waiting, None)) is not None:
                    ahead.append(asyncio.create_task(self._pinned(later)))
                    ahead[-1].add_done_callback(acknowledge)
                block, start = await ahead.popleft(), index * BLOCK_SIZE
                if isinstance(block, Lost):
                    async with aclosing(self._download_again(span, max(start, span.start), sent)) as rest:
                        async for part in rest:
                            yield part
                    return
                if not isinstance(block, Block):
                    raise await self._failure(block)
                part = memoryview(block.content)[max(0, span.start - start) : span.stop - start]
                if sent:
                    sent.update(part)
                yield part
        finally:
            for task in ahead:
                task.cancel()

    async def relayed(
        self, relay: Relay, offset: int = 0, stop: int | None = None
    ) -> AsyncGenerator[Content, None]:
        """A relay's bytes, up to `stop` or its end. Raises `Broken`. The caller releases the relay."""
        while stop is None or offset < stop:
            reply = await self._objects.peers.call(relay.cell, More(relay.download, offset))
            if not isinstance(reply, Chunk):
                raise _broken(reply)
            if not reply.content:
                if stop is not None:
                    raise Broken("the origin's response ended early")
                return
            self.fetched_bytes += len(reply.content) if relay.trail.fetched else 0
            yield reply.content if stop is None else reply.content[: stop - offset]
            offset += len(reply.content)

    def release(self, relay: Relay) -> None:
        self._objects.peers.tell(relay.cell, Release(relay.download))

    async def _read(self, want: Read) -> Block | Reply:
        reply = await self._objects.reader.read(want)
        if isinstance(reply, Block | Relay) and reply.trail.fetched:
            self.fetched = True
            self.fetched_bytes += len(reply.content) if isinstance(reply, Block) else 0
        return reply

    async def _pinned(self, index: int) -> Block | Reply:
        if self._opened and self._opened.number == index:
            opened, self._opened = self._opened, None
            return opened
        return await self._read(replace(self._want, index=index, head=self.head, pinned=True))

    async def _failure(self, reply: Reply) -> Broken:
        if not isinstance(reply, Changed):
            return _broken(reply)
        await self._objects.reader.doubt(self._want.key)
        return Superseded("the object changed at the origin while it was being read")

    async def _download_again(
        self, span: Span, offset: int, sent: xxh3_128 | None
    ) -> AsyncGenerator[Content, None]:
        """Go on from a new download of the whole object, once sure that it is the version begun with."""
        assert self.head is not None
        relay = await self._read(replace(self._want, index=0, head=None, refetch=True))
        if not isinstance(relay, Relay):
            raise await self._failure(relay if isinstance(relay, Failed) else Changed())
        try:
            validator = strong_validator(self.head.headers)
            same = validator is None or validator == strong_validator(combine(relay.fields))
            if relay.status != 200 or relay.length not in (None, self.head.size) or not same:
                raise await self._failure(Changed())
            if validator is None:
                await self._compare(relay, Span(span.start, offset), sent)
            async for part in self.relayed(relay, offset, span.stop):
                yield part
        finally:
            self.release(relay)

    async def _compare(self, relay: Relay, span: Span, sent: xxh3_128 | None) -> None:
        """With no validator, the proof is that the new download has our size and the bytes already sent."""
        assert self.head is not None
        again = xxh3_128()
        async for part in self.relayed(relay, *span):
            again.update(part)
        size = relay.length
        if size is None:
            size = self.head.size - 1
            async for part in self.relayed(relay, size):
                size += len(part)
        if sent is None or again.digest() != sent.digest() or size != self.head.size:
            raise await self._failure(Changed())


def _broken(reply: Reply | None) -> Broken:
    if isinstance(reply, Failed):
        return Broken(reply.detail, reply.status)
    return Broken("the cell that was fetching the object stopped answering")
