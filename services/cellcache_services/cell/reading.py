"""One request's way through one object: settle on a version, then read any span of it as the bytes come."""

import itertools
import secrets
import time
from collections import OrderedDict
from collections.abc import Awaitable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from cellcache.http.fields import Fields, directives
from cellcache.http.freshness import Reuse
from cellcache.http.heads import Bypass, Head
from cellcache.http.ranges import ByteRange
from cellcache.placement import block_id
from cellcache.sizes import BLOCK_SIZE, block_count
from cellcache_services.cell.access import AccessChecks
from cellcache_services.cell.backhaul.connector import OnInterim
from cellcache_services.cell.backhaul.fills import Fills
from cellcache_services.cell.backhaul.opening import Ask, Opening, Unstored
from cellcache_services.cell.backhaul.origin_requests import NO_END
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.blocks import Blocks
from cellcache_services.cell.group.claims import Claimant
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import (
    Arrived,
    CacheStatus,
    Changed,
    Failed,
    Follow,
    Forward,
    Leave,
    Lost,
    Opened,
    Pass,
    Pull,
    Reply,
    Verdict,
    Want,
)
from cellcache_services.cell.storage.pieces import Part, digest_of
from cellcache_services.cell.tasks import Background

_DETOURS = range(3)
_ATTEMPTS = range(5)
_SAME_REQUEST_SECONDS = 30
"""Within this time, one viewer's ranges of one block count as one request for it."""
_VIEWERS_REMEMBERED = 16_384
_HIT = CacheStatus()
_FETCHED = CacheStatus(Forward.MISS, fetched=True, stored=True)
_COLLAPSED = CacheStatus(Forward.MISS, collapsed=True)


class Broken(Exception):
    """The rest of a response cannot be had. The viewer must see a failure, never other bytes."""

    def __init__(self, detail: str, status: int = 502) -> None:
        super().__init__(detail)
        self.status = status


class Superseded(Broken):
    """The origin has another version by now."""


class SentSpan(NamedTuple):
    """Bytes within one block that a viewer has had, or the whole block that it has had some of."""

    start: int
    stop: int
    digest: str


class Objects:
    """What all readings of a cell share."""

    def __init__(
        self, catalogue: Catalogue, blocks: Blocks, fills: Fills, opening: Opening, access: AccessChecks,
        peers: Peers, background: Background, pulls: bool,
    ) -> None:  # fmt: skip
        self.catalogue = catalogue
        self.blocks = blocks
        self.fills = fills
        self.arriving = fills.holding.objects
        self.opening = opening
        self.access = access
        self.peers = peers
        self.background = background
        self.pulls = pulls
        """Whether to try a cooperative download before a fill."""
        self._boot = secrets.token_hex(6)
        self._numbers = itertools.count()
        self._partly_read: OrderedDict[tuple[str, str, int], float] = OrderedDict()

    def reader_name(self) -> str:
        return f"{self._boot}-{next(self._numbers)}"

    def is_new_request(self, want: Want, index: int) -> bool:
        """Whether a range within a block is the first of its viewer's there."""
        name, now = (want.viewer, want.key, index), time.monotonic()
        is_new = self._partly_read.pop(name, 0) < now
        self._partly_read[name] = now + _SAME_REQUEST_SECONDS
        if len(self._partly_read) > _VIEWERS_REMEMBERED:
            self._partly_read.popitem(last=False)
        return is_new

    async def revalidate(self, ask: Ask) -> None:
        """For `stale-while-revalidate`: fetch what has changed, with no viewer waiting."""
        outcome = await self.opening.open(ask, fresh=True)
        if isinstance(outcome, Unstored):
            outcome.response.close()
        elif isinstance(outcome, Opened) and outcome.filler:
            head = outcome.head
            await self.peers.call(
                outcome.filler, Leave(head.key, head.version, self.reader_name(), finished=True)
            )


class Reading:
    """`open` it, `read` until done, and `close` it. Both raise `Broken`."""

    head: Head
    """The version being read. Its size is negative if the origin has not told it."""
    cache_status = _HIT
    """Of the first bytes, as are `sources`: the cells that held them."""
    sources: tuple[str, ...] = ()
    fetched = False
    """Whether it has needed content from the origin."""
    fetched_bytes = 0
    cookies: Fields = ()
    """Those that the origin set in answer to this very request."""
    on_interim: OnInterim | None = None
    _filler = ""
    _name = ""
    _index = -1
    _counts = False
    _from_origin = False

    def __init__(self, objects: Objects, want: Want) -> None:
        self.want = want
        self._objects = objects
        self._digests: dict[int, str] = {}
        self.sent: list[SentSpan] = []

    def open(self, asked: ByteRange | None, fetch: bool = True) -> Awaitable[Head | Unstored | Bypass | None]:
        """The version to serve, or the origin's own answer, or why to ask it.

        None if it must and may not `fetch`.
        """
        checked = self._objects.catalogue.routes.check_access and not self.want.preload
        return self._open_checked(asked, fetch) if checked else self._open(asked, fetch)

    async def _open_checked(self, asked: ByteRange | None, fetch: bool) -> Head | Unstored | Bypass | None:
        settings = self._objects.catalogue.routes.settings_of(self.want.key)
        opened = await self._open(asked, fetch)
        if not (isinstance(opened, Head) and settings.check_access):
            return opened
        refusal = await self._objects.access.check(self.want, opened, self.cache_status, settings)
        if isinstance(refusal, Failed):
            raise Broken(refusal.detail, refusal.status)
        return refusal or opened

    async def _open(self, asked: ByteRange | None, fetch: bool) -> Head | Unstored | Bypass | None:
        objects, catalogue, headers = self._objects, self._objects.catalogue, self.want.headers
        for _ in _DETOURS:
            if fresh := catalogue.fresh(self.want.key, headers):
                self.head = fresh
                return fresh
            known = catalogue.known(self.want.key)
            if self._select_variant(known):
                continue
            if bypass := catalogue.recent_pass(self.want.key, headers):
                return bypass
            ask = Ask(self.want, asked, _first_index(asked, known))
            stored = await objects.blocks.find(self.want, ask.block)
            if not stored and known and (partial := objects.fills.of(known)) and partial.has_block(ask.block):
                stored = known  # it is on its way to the disk
            if not stored and fetch and await self._pull(ask.block):
                stored = await objects.blocks.find(self.want, ask.block)
            if self._select_variant(stored):
                continue
            if stored and not catalogue.serves(stored, headers):
                return Bypass.AUTHORIZATION
            if stored and (reuse := catalogue.reuse(stored, headers)) is not Reuse.AFTER_REVALIDATING:
                if reuse is Reuse.WHILE_REVALIDATING and not objects.opening.is_running(self.want, ask.block):
                    objects.background.start(
                        objects.revalidate(ask._replace(range=None, block=0, stale=stored))
                    )
                self.head = stored
                return stored
            refuse_if_only_cached(self.want.headers)
            return (
                await self._open_at_origin(ask._replace(stale=stored, on_interim=self.on_interim))
                if fetch
                else None
            )
        return Bypass.VARY_ALL

    async def read(self, offset: int, stop: int) -> Sequence[Part]:
        """Some bytes from an offset on, within one block. None at the end of an object of unknown size."""
        head, (index, start) = self.head, divmod(offset, BLOCK_SIZE)
        base = offset - start
        length = head.size - base if 0 <= head.size < base + BLOCK_SIZE else BLOCK_SIZE
        end = stop - base if stop - base < length else length
        if index != self._index:
            self._index = index
            self._counts = end - start == length or self._objects.is_new_request(self.want, index)
            if self._counts and not self.want.preload:
                self._objects.blocks.announce(head.key, index)
        if not self._filler and (head.key, head.version) in self._objects.arriving:
            self._filler = self._objects.peers.cell
        reply = await self._follow(offset, stop) if self._filler else None
        failed = "" if reply else self._filler
        for attempt in _ATTEMPTS:
            if reply is None:
                pass
            elif isinstance(reply, Arrived):
                if head.ranged and (until := offset + len(reply.content)) < stop:
                    self._note_sent(offset, until, reply)
                return self._arrived(reply, index)
            elif isinstance(reply, Failed):
                raise Broken(reply.detail, reply.status)
            elif isinstance(reply, Changed):
                raise await self._superseded()
            if head.size >= 0 and (
                stored := await self._objects.blocks.read(head, index, start, end, self._counts)
            ):
                self._counts, self._from_origin = False, False
                self.sources = self.sources or stored.sources
                if not head.ranged:
                    self._digests[index] = stored.digest
                elif base + length < stop:
                    self.sent.append(SentSpan(base, base + length, stored.digest))
                return stored.parts
            if isinstance(reply, Lost):
                await self._download_again()
                return await self.read(offset, stop)
            refuse_if_only_cached(self.want.headers)
            if not attempt and await self._pull(index):
                continue
            claimant = await self._objects.fills.claims.filler(head.key, index, Claimant(failed))
            self._change_filler(claimant.cell)
            reply = await self._follow(offset, stop, fetch=True, force=attempt > 0)
            failed = "" if reply else self._filler
        raise Broken("no cell could fetch the object")

    def close(self, finished: bool) -> None:
        """`finished` says that the viewer has all that it asked for."""
        if self._filler:
            self._objects.peers.ask(
                self._filler, Leave(self.head.key, self.head.version, self._name, finished)
            )
            self._filler = ""

    def _select_variant(self, head: Head | None) -> bool:
        """Move on to the key of the variant that the request selects, if it is not this head's."""
        if head is None or not head.variant or (key := head.key_for(self.want.headers)) == self.want.key:
            return False
        self.want = replace(self.want, key=key)
        return True

    async def _open_at_origin(self, ask: Ask, fresh: bool = False) -> Head | Unstored | Bypass:
        outcome = await self._objects.opening.open(ask, fresh)
        if isinstance(outcome, Failed):
            raise Broken(outcome.detail, outcome.status)
        if isinstance(outcome, Pass):
            return outcome.bypass
        self.cache_status, self._from_origin = outcome.cache_status, outcome.cache_status.fetched
        self.fetched |= self._from_origin
        if isinstance(outcome, Unstored):
            return outcome
        self.head, self._filler, self.cookies = outcome.head, outcome.filler, outcome.cookies
        return outcome.head

    async def _pull(self, index: int) -> bool:
        objects = self._objects
        if not objects.pulls or "only-if-cached" in directives(self.want.headers):
            return False
        if await objects.peers.call_home(block_id(self.want.key, index), Pull(self.want, index)) != Verdict(
            True
        ):
            return False
        self.fetched, self._counts = True, False
        self.cache_status = self.cache_status if self.sources else _FETCHED
        return True

    def _change_filler(self, cell: str) -> None:
        if cell != self._filler:
            self.close(finished=False)
            self._filler = cell

    async def _follow(self, offset: int, stop: int, fetch: bool = False, force: bool = False) -> Reply | None:
        head, want = self.head, self.want
        self._name = self._name or self._objects.reader_name()
        call = Follow(
            head.key, head.version, self._name, offset, stop, self._counts, want.viewer,
            (head, want) if fetch else None, force,
        )  # fmt: skip
        return await self._objects.peers.call(self._filler, call)

    def _note_sent(self, offset: int, until: int, reply: Arrived) -> None:
        """A slow link brings a block in many chunks, whose spans give way to one for the block."""
        if not (reply.digest and until % BLOCK_SIZE == 0):
            return self.sent.append(SentSpan(offset, until, digest_of(reply.content)))
        while self.sent and self.sent[-1].start >= until - BLOCK_SIZE:
            self.sent.pop()
        self.sent.append(SentSpan(until - BLOCK_SIZE, until, reply.digest))

    def _arrived(self, reply: Arrived, index: int) -> Sequence[Part]:
        self._counts = False
        self._from_origin |= reply.fetched
        self.fetched |= reply.fetched
        self.fetched_bytes += len(reply.content) * self._from_origin
        if not self.sources:
            self.sources = (self._filler,)
            if self.cache_status.forward is None and (reply.fetched or not reply.digest):
                self.cache_status = _FETCHED if reply.fetched else _COLLAPSED
        if not self.head.ranged:
            self._digests[index] = reply.digest
        return [reply.content] if reply.content else []

    async def _superseded(self) -> Superseded:
        await self._objects.blocks.mark_stale(self.want.key)
        return Superseded("the object changed at the origin while it was being read")

    async def _download_again(self) -> None:
        """With no validator, go on from a new download if it has our size and the blocks sent."""
        old, sent = self.head, self._digests
        if not sent or not all(sent.values()) or old.size < 0 or old.ranged:
            raise await self._superseded()
        self.close(finished=False)
        self._digests = {}
        new = await self._open_at_origin(Ask(self.want, None, 0), fresh=True)
        if isinstance(new, Unstored):
            new.response.close()
        if not isinstance(new, Head) or new.size not in (old.size, -1):
            raise await self._superseded()
        for index in sent:
            await self._read_arriving(min(old.size, (index + 1) * BLOCK_SIZE) - 1)
        same_size = new.size >= 0 or (
            await self._read_arriving(old.size - 1) and not await self._read_arriving(old.size)
        )
        if not same_size or any(self._digests[index] != digest for index, digest in sent.items()):
            raise await self._superseded()
        self.head = replace(new, size=old.size)

    async def _read_arriving(self, offset: int) -> Sequence[Part]:
        reply = await self._follow(offset, NO_END)
        if not isinstance(reply, Arrived):
            raise await self._superseded()
        return self._arrived(reply, offset // BLOCK_SIZE)


def refuse_if_only_cached(headers: Mapping[str, str]) -> None:
    """Call it before going to the origin for a viewer (RFC 9111 §5.2.1.7)."""
    if "only-if-cached" in directives(headers):
        raise Broken("the object is not in the cache, and the request said only-if-cached", 504)


def _first_index(asked: ByteRange | None, known: Head | None) -> int:
    """The block that the response will most likely begin in."""
    if asked is None:
        return 0
    if known is None:
        index = (asked.first or 0) // BLOCK_SIZE
        return index if index < 1 << 31 else 0
    span = asked.span(known.size)
    return min(span.start // BLOCK_SIZE, block_count(known.size) - 1) if span else 0
