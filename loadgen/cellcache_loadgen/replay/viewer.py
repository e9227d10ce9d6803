"""One request as a player makes it: ask the controller, follow it to a cell, check the body."""

import re
import time
import zlib
from collections import OrderedDict
from functools import lru_cache

from cellcache_loadgen.replay.client import Answer, Failure, Server
from cellcache_loadgen.replay.script import NO_PLAYBACK, Line, Script, Span
from cellcache_loadgen.replay.tally import WRONG_BODY, Tally
from cellcache_loadgen.replay.verifying import Verdict, Verifier

_LOCATION = re.compile(rb"(https?://[\w.:\[\]-]+)(/[!-~]*)")
_REDIRECTS = (302, 303, 307, 308)
_CONTROLLER_PATIENCE = 2.0
"""Seconds to wait for a controller that a fault may have stopped, and then to leave it alone."""
_MOST_PLAYBACKS = 100_000
_CACHE_FIELDS = (b"cache-status", b"x-cache", b"x-cache-status", b"cf-cache-status")


class Viewer:
    """Makes a script's requests, any number at once, and counts them in a tally."""

    def __init__(self, script: Script, tally: Tally) -> None:
        self._script = script
        self._tally = tally
        self._verifier = Verifier()
        addresses = script.addresses
        self._fields = addresses.fields + (b"" if script.reported else b"Cellcache-Report: no\r\n")
        self._cells = dict(script.cells)
        self._servers: dict[str, Server] = {}
        self._target = self._server(addresses.target) if addresses.target else None
        self._controller_due = 0.0
        self._playing: OrderedDict[int, Server] = OrderedDict()
        if addresses.controller:
            network = b"Cellcache-Network: peer\r\n" if script.peer_network else b""
            self._controller = Server(f"{addresses.controller}/watch", addresses.tls_ca, network)
            self._servers["controller"] = self._controller

    async def watch(self, line: Line, start: float, due: float) -> None:
        """Latency counts from `due`; both times are the monotonic clock's."""
        server, target, error = self._target, line.path.encode(), ""
        fields, statuses = _asking_for(line.span)
        try:
            if server is None:
                target += (b"&" if b"?" in target else b"?") + line.query.encode()
                server, target = await self._cell_for(line, target)
            for retries_left in range(self._script.retries, -1, -1):
                try:
                    answer = await server.get(target, self._script.timeout, fields)
                    if answer.status not in statuses:
                        raise Failure(f"status {answer.status}")
                    break
                except Failure as failure:
                    self._playing.pop(line.playback, None)  # a player that loses its cell starts again
                    if not retries_left or str(failure).startswith("status 4"):
                        raise
                    self._tally.retried += 1
                    server = self._after(server)
        except Failure as failure:
            error = str(failure)
        tally = self._tally
        window = tally.count(due - start, time.monotonic() - due)
        if server and not (error or self._target or server.url in self._cells):
            self._meet(server, answer)
        name = self._cells.get(server.url, server.url) if server else "controller"
        if not error:
            tally.server_bytes[name] += answer.length
            if (verdict := self._verifier.judge(line.path, line.span, answer)) is Verdict.WRONG:
                error = WRONG_BODY
            else:
                tally.verdicts[verdict] += 1
                hit = _was_hit(answer)
                window.hits += hit is True
                window.misses += hit is False
                return
        window.errors += 1
        tally.errors[error, name] += 1
        tally.examples.setdefault(error, (server or self._controller).url + line.path)

    def expire(self) -> None:
        for server in self._servers.values():
            server.expire()

    def close(self) -> None:
        for server in self._servers.values():
            server.close()

    async def _cell_for(self, line: Line, target: bytes) -> tuple[Server, bytes]:
        """A playback stays on the cell that its first request was sent to."""
        if line.playback == NO_PLAYBACK:
            return await self._directed(target, line.query)
        if line.playback not in self._playing:
            server, _ = await self._directed(target, line.query)
            self._playing.setdefault(line.playback, server)
            if len(self._playing) > _MOST_PLAYBACKS:
                self._playing.popitem(last=False)
        self._playing.move_to_end(line.playback)
        return self._playing[line.playback], _without_hints(target, line.query)

    async def _directed(self, target: bytes, query: str) -> tuple[Server, bytes]:
        """Only the controller's redirect is followed. An origin's could lead the load to anybody."""
        script = self._script
        if not (script.outlive_controller and self._cells):
            return self._follow(await self._controller.get(target, script.timeout))
        if time.monotonic() >= self._controller_due:
            try:
                answer = await self._controller.get(target, min(script.timeout, _CONTROLLER_PATIENCE))
                return self._follow(answer)
            except Failure:
                self._controller_due = time.monotonic() + _CONTROLLER_PATIENCE
        # A player that is attached to a cell goes on asking it.
        self._tally.without_controller += 1
        user, urls = query.partition("&")[0], list(self._cells)
        return self._server(urls[zlib.crc32(user.encode()) % len(urls)]), _without_hints(target, query)

    def _follow(self, answer: Answer) -> tuple[Server, bytes]:
        location = _LOCATION.fullmatch(answer.fields.get(b"location", b""))
        if answer.status not in _REDIRECTS or location is None:
            raise Failure(f"status {answer.status}")
        return self._server(location[1].decode()), location[2]

    def _meet(self, server: Server, answer: Answer) -> None:
        """Learn a cell's id. The cache nearest to the viewer is the last in `Cache-Status`."""
        nearest = answer.fields.get(b"cache-status", b"").rpartition(b",")[2]
        self._cells[server.url] = nearest.partition(b";")[0].strip(b' "').decode("latin-1") or server.url

    def _after(self, server: Server) -> Server:
        urls = list(self._cells)
        return self._server(urls[(urls.index(server.url) + 1) % len(urls)]) if server.url in urls else server

    def _server(self, url: str) -> Server:
        if url not in self._servers:
            self._servers[url] = Server(url, self._script.addresses.tls_ca, self._fields)
        return self._servers[url]


def _without_hints(target: bytes, query: str) -> bytes:
    """A target for a cell. Where the user stands is for the controller alone."""
    hints = query.partition("&")[2]
    return target.removesuffix(f"&{hints}".encode()) if hints else target


def _asking_for(span: Span | None) -> tuple[bytes, tuple[int, ...]]:
    """A request's header lines, and the statuses that may answer it. Any server may ignore a range."""
    if span is None:
        return b"", (200,)
    start, stop = span
    if start == stop:  # a revalidation; the range bounds its cost where the condition is ignored
        return b"If-None-Match: *\r\nRange: bytes=0-0\r\n", (200, 206, 304)
    return b"Range: bytes=%d-%d\r\n" % (start, stop - 1), (200, 206)


def _was_hit(answer: Answer) -> bool | None:
    for name in _CACHE_FIELDS:
        if value := answer.fields.get(name):
            return _says_hit(name, value)
    return None


@lru_cache(maxsize=1024)
def _says_hit(name: bytes, value: bytes) -> bool:
    """A hit in any cache on the way spares the origin's content, and so does a revalidation."""
    if name == b"cache-status":
        return re.search(rb";\s*(?:hit\s*(?:[;,]|$|=\?1)|fwd-status=304|collapsed)", value) is not None
    return re.search(rb"hit|stale|updating|revalidated", value.lower()) is not None
