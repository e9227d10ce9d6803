"""A short cut for the commonest request: a plain GET within one fresh block that is in memory.

It is answered straight from the parser, with no task and no ASGI messages. Any other takes the content route.
"""

from collections.abc import Callable

from msgspec import Struct
from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from cellcache.http.conditions import CONDITIONS, select
from cellcache.http.fields import request_headers
from cellcache.http.heads import Head
from cellcache.http.keys import KeyRules, TargetError
from cellcache.placement import block_id
from cellcache.sizes import BLOCK_SIZE, KIB
from cellcache_services.cell.front.lines import hit_head
from cellcache_services.cell.journal import Journal
from cellcache_services.cell.objects import Objects
from cellcache_services.cell.storage.pages import Pages
from cellcache_services.runtime.short_cut import FromFile, Parts, ShortCutProtocol

_NOT_PLAIN = frozenset(
    {"authorization", "cache-control", "pragma", "content-length", "transfer-encoding", "expect", "upgrade"}
    | {"cellcache-report", *CONDITIONS - {"range"}}
)
_PREPARED = 512
_LONGEST_RANGE = 64
_JOINED = 64 * KIB  # up to this, a copy costs less than the loop's path for several buffers


class _Hit(Struct, frozen=True):
    """What is the same for all who ask for one range under one head."""

    head: Head
    status: int
    top: bytes
    """The status line, and every header but `Age`."""
    block: int
    offset: int
    length: int


class Express:
    """Decides by the same rules as the content route, and keeps the same accounts."""

    def __init__(
        self, keys: KeyRules, objects: Objects, journal: Journal, cors: str, is_open: Callable[[], bool]
    ) -> None:
        self._keys = keys
        self._catalogue = objects.catalogue
        self._reader = objects.reader
        self._cell = objects.peers.cell
        self._journal = journal
        self._tally = journal.tally
        self._cors = cors
        self._is_open = is_open
        self._hits: dict[tuple[str, str | None], _Hit] = {}

    def answer(
        self, url: bytes, lines: list[tuple[bytes, bytes]], address: str | None
    ) -> Parts | FromFile | None:
        """The response, or None with nothing changed."""
        headers = request_headers(lines)
        if not (self._is_open() and url.isascii() and b"#" not in url and _NOT_PLAIN.isdisjoint(headers)):
            return None
        path, _, query = url.decode().partition("?")
        try:
            asked = self._keys.read(path, query, headers, address)
        except TargetError:
            return None
        if asked.next_target or (fresh := self._catalogue.fresh(asked.key)) is None:
            return None
        head, age = fresh
        hit = self._hits.get((asked.key, headers.get("range")))
        if (hit is None or hit.head is not head) and (hit := self._prepare(head, headers)) is None:
            return None
        if (block := self._reader.peek(head, hit.block)) is None:
            return None
        self._tally.requests += 1
        self._tally.served_bytes += hit.length
        self._journal.report(asked, head.size)
        self._journal.log(asked, "GET", hit.status, head.size, hit.length, False)
        top, body = b"%bage: %d\r\n\r\n" % (hit.top, age), block[hit.offset : hit.offset + hit.length]
        if hit.length <= _JOINED:
            return (top + body,)
        pages = block.obj
        return FromFile(top, body, pages.descriptor, hit.offset) if isinstance(pages, Pages) else (top, body)

    def _prepare(self, head: Head, headers: dict[str, str]) -> _Hit | None:
        status, (start, stop) = selection = select("GET", headers, head.headers, head.size)
        index, offset = divmod(start, BLOCK_SIZE)
        if head.variant or status == 416 or offset + stop - start > BLOCK_SIZE:
            return None
        top = STATUS_LINE[status] + hit_head(head.fields, selection, head.size, self._cors, self._cell)
        hit = _Hit(head, status, top, block_id(head.key, index), offset, stop - start)
        if len(self._hits) >= _PREPARED:
            self._hits.clear()
        if len(headers.get("range", "")) <= _LONGEST_RANGE:
            self._hits[head.key, headers.get("range")] = hit
        return hit


class ExpressProtocol(ShortCutProtocol):
    """A process runs one cell, which sets `express` once it is built."""
