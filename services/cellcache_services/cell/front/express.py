"""A short cut for the commonest request: a plain GET within one fresh block that is in memory.

It is answered straight from the parser, with no task and no ASGI messages. Any other takes the content route.
"""

from collections.abc import Callable

from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from cellcache.http.conditions import CONDITIONS, select
from cellcache.http.freshness import Reuse
from cellcache.http.keys import KeyRules, TargetError
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.front.lines import hit_head
from cellcache_services.cell.front.viewer import request_headers
from cellcache_services.cell.journal import Journal
from cellcache_services.cell.objects import Objects
from cellcache_services.cell.storage.pages import Pages
from cellcache_services.runtime.short_cut import FromFile, Parts, ShortCutProtocol

_NOT_PLAIN = frozenset(
    {"authorization", "cache-control", "pragma", "content-length", "transfer-encoding", "expect", "upgrade"}
    | {"cellcache-report", *CONDITIONS - {"range"}}
)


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
        head = self._catalogue.known(asked.key)
        if (
            head is None
            or head.variant
            or asked.next_target
            or self._catalogue.reuse(head, headers) is not Reuse.FRESH
        ):
            return None
        status, (start, stop) = selection = select("GET", headers, head.headers, head.size)
        index, offset = divmod(start, BLOCK_SIZE)
        if (
            status == 416
            or offset + stop - start > BLOCK_SIZE
            or (block := self._reader.peek(head, index)) is None
        ):
            return None
        self._tally.requests += 1
        self._tally.served_bytes += stop - start
        self._journal.report(asked, head.size)
        self._journal.log(asked, "GET", status, head.size, stop - start, fetched=False)
        fields = hit_head(head.fields, selection, head.size, self._cors, self._cell)
        top = b"%b%bage: %d\r\n\r\n" % (STATUS_LINE[status], fields, self._catalogue.age(head))
        body = block[offset : offset + stop - start]
        return (
            FromFile(top, body, block.obj.descriptor, offset) if isinstance(block.obj, Pages) else (top, body)
        )


class ExpressProtocol(ShortCutProtocol):
    """A process runs one cell, which sets `express` once it is built."""
