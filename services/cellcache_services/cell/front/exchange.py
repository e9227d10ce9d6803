"""One viewer's request, from its key to the last byte of the response."""

from msgspec.structs import replace

from cellcache.http.conditions import Selection, precondition, select
from cellcache.http.fields import combine, directives
from cellcache.http.freshness import Reuse
from cellcache.http.heads import Bypass, Head
from cellcache.http.keys import Asked
from cellcache.http.ranges import parse_range
from cellcache.sizes import BLOCK_SIZE, block_count
from cellcache_services.cell.front.lines import cache_status, origin_lines, selected_lines, stored_lines
from cellcache_services.cell.front.passage import Passage
from cellcache_services.cell.front.viewer import Lines, Viewer
from cellcache_services.cell.group.reader import Block
from cellcache_services.cell.objects import Objects, Superseded
from cellcache_services.cell.protocol import Pass, Relay, Trail


class Exchange:
    """Raises `Broken`, before or after the response has begun."""

    def __init__(
        self,
        objects: Objects,
        passage: Passage,
        cors: str,
        viewer: Viewer,
        asked: Asked,
        headers: dict[str, str],
    ) -> None:
        self.reading = objects.reading(asked, headers)
        self.size: int | None = None
        """Of the whole object, once known."""
        self._objects = objects
        self._passage = passage
        self._cell = objects.peers.cell
        self._cors = cors
        self._viewer = viewer
        self._method = viewer.scope["method"]
        self._asked = asked
        self._headers = headers

    async def run(self) -> None:
        if self._method not in ("GET", "HEAD"):
            return await self._pass(Bypass.METHOD)
        try:
            await self._answer()
        except Superseded:
            if self._viewer.status:
                raise
            self.reading = self._objects.reading(self._asked, self._headers)
            await self._answer()

    async def _answer(self) -> None:
        known = self.reading.head
        if (
            "cache-control" in self._headers
            and "no-store" in directives(self._headers)
            and not self._is_fresh(known)
        ):
            return await self._pass(Bypass.NO_STORE)
        if known and self._is_fresh(known):
            selection = select(self._method, self._headers, known.headers, known.size)
            if self._method == "HEAD" or selection.status not in (200, 206):
                return await self._from_head(known, selection, Trail(), (self._cell,))
            index = selection.span.start // BLOCK_SIZE
        elif bypass := self._passage.recently_passed(self._asked.key, self._headers):
            return await self._pass(bypass)
        else:
            index = self._first_index(known)
        opened = await self.reading.open(index)
        if isinstance(opened, Block):
            await self._from_blocks(opened)
        elif isinstance(opened, Pass):
            self._passage.note(self._asked.key, self._headers, opened.bypass)
            await self._pass(opened.bypass)
        else:
            await self._from_relay(opened)

    def _is_fresh(self, head: Head | None) -> bool:
        return head is not None and self._objects.catalogue.reuse(head, self._headers) is Reuse.FRESH

    def _first_index(self, known: Head | None) -> int:
        """The block that the response will most likely begin in."""
        asked = parse_range(self._headers.get("range")) if self._method == "GET" else None
        if asked is None:
            return 0
        if known is None:
            index = (asked.first or 0) // BLOCK_SIZE
            return index if index < 1 << 32 else 0
        span = asked.span(known.size)
        return min(span.start // BLOCK_SIZE, block_count(known.size) - 1) if span else 0

    async def _from_head(
        self, head: Head, selection: Selection, trail: Trail, sources: tuple[str, ...]
    ) -> None:
        await self._viewer.respond(selection.status, self._lines(head, selection, trail, sources))

    async def _from_blocks(self, opened: Block) -> None:
        head = opened.head
        status, span = selection = select(self._method, self._headers, head.headers, head.size)
        if self._method == "HEAD" or span.start == span.stop:
            return await self._from_head(head, selection, opened.trail, opened.sources)
        lines = self._lines(head, selection, opened.trail, opened.sources)
        start = opened.number * BLOCK_SIZE
        if start <= span.start and span.stop <= start + BLOCK_SIZE:
            await self._viewer.respond(
                status, lines, memoryview(opened.content)[span.start - start : span.stop - start]
            )
        else:
            await self._viewer.stream(status, lines, self.reading.content(span))

    def _lines(self, head: Head, selection: Selection, trail: Trail, sources: tuple[str, ...]) -> Lines:
        self.size = head.size
        lines = stored_lines(head.fields, selection, head.size, self._cors, self._cell, trail, sources)
        return [*lines, (b"age", b"%d" % self._objects.catalogue.age(head))]

    async def _pass(self, bypass: Bypass) -> None:
        relay = await self._passage.open(self._viewer, self._asked, self._headers, bypass)
        self.reading.fetched = self._method != "HEAD" and relay.status != 304
        await self._from_relay(replace(relay, verbatim=True))

    async def _from_relay(self, relay: Relay) -> None:
        try:
            common, upstream = origin_lines.__wrapped__(relay.fields, self._cors, False)
            lines, status, start, stop = list(common), relay.status, 0, relay.length
            if status == 200 and not relay.verbatim:
                self.size = relay.length
                selection = self._select_from(relay)
                if selection is not None:
                    status, (start, stop) = selection
                    lines = selected_lines(lines, selection, relay.length or 0)
            elif relay.length is not None and status not in (204, 304):
                lines.append((b"content-length", b"%d" % relay.length))
            lines.append((b"cache-status", upstream + cache_status(self._cell, relay.trail, "")))
            lines.append((b"cellcache-sources", b"origin"))
            if self._method == "HEAD" or status in (204, 304):
                await self._viewer.respond(status, lines)
            else:
                await self._viewer.stream(status, lines, self.reading.relayed(relay, start, stop))
        finally:
            self.reading.release(relay)

    def _select_from(self, relay: Relay) -> Selection | None:
        """None: all of it, with no length. A range of an object of unknown length is ignored."""
        response = combine(relay.fields)
        if relay.length is not None:
            return select(self._method, self._headers, response, relay.length)
        status = precondition(self._headers, response)
        return None if status is None else Selection(status)
