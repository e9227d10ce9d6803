"""A short cut for the commonest request: a plain GET within one fresh block that is in memory.

It is answered straight from the parser, with no task and no ASGI messages. Any other takes the content route.
"""

import asyncio
from collections.abc import Callable
from typing import Any, ClassVar

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from cellcache.http.conditions import CONDITIONS, select
from cellcache.http.freshness import Reuse
from cellcache.http.keys import KeyRules, TargetError
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.front.lines import hit_head
from cellcache_services.cell.front.viewer import request_headers
from cellcache_services.cell.journal import Journal
from cellcache_services.cell.objects import Objects
from cellcache_services.cell.storage.pieces import Content
from cellcache_services.runtime.limits import BoundedProtocol

_NOT_PLAIN = frozenset(
    {"authorization", "cache-control", "pragma", "content-length", "transfer-encoding", "expect", "upgrade"}
    | {"cellcache-report", *CONDITIONS - {"range"}}
)

Response = tuple[bytes, Content]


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

    def answer(self, url: bytes, lines: list[tuple[bytes, bytes]], address: str | None) -> Response | None:
        """The response's head and body, or None with nothing changed."""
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
        age = self._catalogue.age(head)
        return b"%b%bage: %d\r\n\r\n" % (STATUS_LINE[status], fields, age), block[
            offset : offset + stop - start
        ]


class _Answered:
    """Stands in for uvicorn's record of a request whose response is complete."""

    response_started = response_complete = True
    scope: Any = None

    def __init__(self) -> None:
        self.message_event = asyncio.Event()


class _ShortCut(HttpToolsProtocol):
    express: ClassVar[Express]
    _answered: Any = None

    def on_headers_complete(self) -> None:
        parser, idle = self.parser, self.cycle is None or self.cycle.response_complete
        plain = (
            parser.get_method() == b"GET"
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
        )
        if idle and plain and not self.flow.write_paused:
            response = self.express.answer(self.url, self.headers, self.client[0] if self.client else None)
            if response is not None:
                self.transport.writelines(response)
                self._answered = self._answered or _Answered()
                self.cycle = self._answered
                self._answered.scope = self.scope
                return self.on_response_complete()
        self._unset_keepalive_if_required()  # an answer earlier in this very chunk may have set it
        return super().on_headers_complete()


class ExpressProtocol(BoundedProtocol, _ShortCut):
    """HTTP/1.1 with the limits of every service, and then the short cut. A process runs one cell."""
