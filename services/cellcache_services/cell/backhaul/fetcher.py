"""Asks the origin for one block, and makes sense of whatever comes back."""

from typing import NamedTuple

from msgspec.structs import replace

from cellcache.http.conditions import CONDITIONS, strong_validator
from cellcache.http.freshness import validators
from cellcache.http.heads import Bypass, Head, bypass, storable_fields, variant_of, version_of
from cellcache.http.ranges import Span, parse_content_range
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.relays import Relays
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse, Upstream
from cellcache_services.cell.protocol import Changed, Elsewhere, Forward, Lost, Pass, Read, Relay
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.pieces import digest_of

_SERVER_FAULTS = (500, 502, 503, 504)  # RFC 5861 §4


class Fetched(NamedTuple):
    head: Head
    block: bytes


class Unchanged(NamedTuple):
    head: Head


Outcome = Fetched | Unchanged | Relay | Pass | Elsewhere | Changed | Lost


class Fetcher:
    """One fetch of one block. Raises `OriginFault`."""

    def __init__(self, upstream: Upstream, relays: Relays, purges: PurgeLog, want: Read) -> None:
        self._upstream = upstream
        self._relays = relays
        self._want = want
        self._purge_number = purges.number
        self._span = Span(want.index * BLOCK_SIZE, (want.index + 1) * BLOCK_SIZE)
        self._forward = Forward.MISS

    async def revalidate(self, stale: Head, covered: bool) -> Outcome:
        """`covered`: the stale block may stand in for an error, which makes a 5xx a fault."""
        self._forward = Forward.STALE
        conditions = validators(stale)
        response = await self._ask(self._span, conditions)
        if covered and response.status in _SERVER_FAULTS:
            response.close()
            raise OriginFault(f"the origin answered {response.status}")
        if response.status != 304 or not conditions:
            return await self._understand(response)
        response.close()
        old, new = stale.headers.get("etag", ""), response.headers.get("etag", "")
        head = stale.refreshed(response.fields, response.requested, response.received)
        if (old and new and old.removeprefix("W/") != new.removeprefix("W/")) or bypass(
            {}, 200, head.headers
        ):
            return await self.fetch()
        return Unchanged(head)

    async def fetch(self) -> Outcome:
        if self._want.pinned and self._want.head and not self._want.head.ranged:
            return Lost()
        return await self._understand(await self._ask(None if self._want.refetch else self._span))

    def head_of(self, response: OriginResponse, size: int) -> Head:
        """Its version is empty where only the content can tell one."""
        variant = variant_of(self._want.headers, response.headers)
        return Head(
            key=self._want.key,
            version=version_of(response.headers, size, variant) or "",
            size=size,
            fields=storable_fields(response.fields, response.received),
            requested=response.requested,
            received=response.received,
            purge_number=self._purge_number,
            variant=variant,
        )

    async def _ask(self, span: Span | None, conditions: dict[str, str] | None = None) -> OriginResponse:
        headers = fill_headers(self._want.headers) | (conditions or {})
        if span:
            headers["range"] = f"bytes={span.start}-{span.stop - 1}"
        return await self._upstream.ask("GET", self._want.target, headers, preload=self._want.preload)

    async def _understand(self, response: OriginResponse, ranged: bool = True) -> Outcome:
        outcome: Outcome | None = None
        try:
            if self._want.pinned and self._want.head:
                outcome = await self._of_pinned(response, self._want.head)
            elif response.status == 200:
                outcome = await self._of_whole(response)
            elif response.status == 206 and ranged:
                outcome = await self._of_part(response)
            elif response.status == 416 and ranged:
                outcome = Elsewhere(self._want.key, 0) if self._want.index else None
            elif response.status in (206, 304):
                raise OriginFault(f"the origin answered {response.status} without being asked to")
            else:
                outcome = self._relays.private(response, Bypass.STATUS, self._forward)
        finally:
            if not isinstance(outcome, Relay):
                response.close()
        return outcome or await self._understand(await self._ask(None), ranged=False)

    async def _of_pinned(self, response: OriginResponse, pinned: Head) -> Outcome:
        if response.status >= 500 or response.status == 429:
            raise OriginFault(f"the origin answered {response.status}")
        if response.status == 200:
            return Lost()
        if response.status != 206 or bypass(self._want.headers, 206, response.headers):
            return Changed()
        span, size = self._content_range(response, self._span.start)
        head = self.head_of(response, size)
        if head.version != pinned.version:
            return Changed()
        return await self._complete(response, head, span)

    async def _of_part(self, response: OriginResponse) -> Outcome | None:
        """None: the object has to be asked for whole."""
        if response.headers.get("content-range", "").endswith("/*"):
            return None
        span, size = self._content_range(response, self._span.start)
        if reason := bypass(self._want.headers, 206, response.headers):
            if span != (0, size):
                return Pass(reason)
            return replace(self._relays.private(response, reason, self._forward), status=200, length=size)
        head = self.head_of(response, size)
        if not head.version and (span != (0, size) or size > BLOCK_SIZE):
            return Pass(Bypass.NO_VALIDATOR) if self._want.index else None
        return await self._complete(response, head, span)

    async def _of_whole(self, response: OriginResponse) -> Outcome:
        if reason := bypass(self._want.headers, 200, response.headers):
            return self._relays.private(response, reason, self._forward)
        head = self.head_of(response, response.length or 0)
        if response.length is None or response.length > BLOCK_SIZE:
            return self._relays.shared(response, head, self._forward, self._want.preload)
        if self._want.index:
            return Elsewhere(self._want.key, 0)
        return await self._complete(response, head, Span(0, response.length))

    async def _complete(self, response: OriginResponse, head: Head, span: Span) -> Fetched:
        """Read the block, asking again for the rest where an origin cuts ranges short."""
        stop = min(self._span.stop, head.size)
        parts = [await response.read_exactly(min(span.stop, stop) - span.start)]
        while span.stop < stop:
            response = await self._ask(Span(span.stop, stop))
            try:
                span, size = self._content_range(response, span.stop)
                if size != head.size or strong_validator(response.headers) != strong_validator(head.headers):
                    raise OriginFault("the object changed while one of its blocks was being fetched")
                parts.append(await response.read_exactly(min(span.stop, stop) - span.start))
            finally:
                response.close()
        block = b"".join(parts)
        # The content tells versions apart even where the origin's validator fails to.
        return Fetched(replace(head, version=digest_of(block)) if head.size <= BLOCK_SIZE else head, block)

    @staticmethod
    def _content_range(response: OriginResponse, start: int) -> tuple[Span, int]:
        part = parse_content_range(response.headers.get("content-range"))
        if response.status != 206 or part is None or part[0].start != start:
            raise OriginFault("the origin sent another range than was asked for")
        if response.length not in (None, part[0].stop - start):
            raise OriginFault("the origin's Content-Length and Content-Range disagree")
        return part


def fill_headers(viewer: dict[str, str]) -> dict[str, str]:
    """A viewer's headers, for a request whose answer is to serve every viewer."""
    kept = {name: value for name, value in viewer.items() if name not in CONDITIONS}
    return kept | {"accept-encoding": "identity"}
