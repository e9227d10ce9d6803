"""The cell's one way to its origins. It asks no host that a route does not name."""

import ssl
import time
from collections.abc import AsyncIterable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

import aiohttp
from yarl import URL

from cellcache.http.fields import CONTROL_CHARACTER, combine
from cellcache.http.forwarding import (
    REDIRECTS,
    NotForwarded,
    OriginRequest,
    moves_playlist,
    origin_request,
    probe_request,
    redirected,
)
from cellcache.http.ranges import parse_content_range
from cellcache.http.route_settings import RouteSettings, without_password
from cellcache.http.routes import Route, Routes
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.connector import OnInterim, OriginConnector, decoded, listener
from cellcache_services.cell.backhaul.outages import Reachability
from cellcache_services.cell.backhaul.scheduler import Scheduler, Turn
from cellcache_services.cell.clock import Clock
from cellcache_services.cell.metrics import Metrics
from cellcache_services.runtime.origin_auth import proxy_for, signed

_CONNECTIONS = 0  # no limit of its own: a paused viewer keeps a connection, and must not make others queue
_CONNECT_SECONDS = 5
_LONGEST_FIELD = 16_384


class OriginFault(Exception):
    """The origin gave no usable answer."""

    def __init__(self, detail: str, status: int = 502, retry_after: float = 0) -> None:
        super().__init__(detail)
        self.status = status
        self.retry_after = retry_after


class OriginUnreachable(OriginFault):
    """The origin gave no answer at all, so a stale object may stand in for it (RFC 9111 §4.2.4)."""


class Speed:
    """How fast the origin has lately answered and sent, on one connection."""

    def __init__(self) -> None:
        self.latency = 0.0
        self._bytes, self._seconds = 0.0, 0.005

    def note_latency(self, seconds: float) -> None:
        """Follows a fall at once and a rise slowly, since a busy link adds its queue to every answer."""
        self.latency = min(seconds, 1.1 * self.latency) if self.latency else seconds

    def note_read(self, size: int, seconds: float) -> None:
        self._bytes += size
        self._seconds += seconds
        if self._seconds > 1:
            self._bytes, self._seconds = self._bytes / 2, self._seconds / 2

    def bytes_in(self, seconds: float) -> int:
        return int(self._bytes / self._seconds * seconds)


class OriginResponse:
    """A response whose content is still to be read. Whoever holds it closes it."""

    digest = ""
    """Of its content, if that is a playlist which has been read already."""
    finished: bool | None = None
    """Whether that playlist will stay as it is."""

    def __init__(
        self,
        response: aiohttp.ClientResponse,
        requested: float,
        received: float,
        speed: Speed,
        metrics: Metrics,
        preload: bool,
        route: str,
        reachability: Reachability,
        turn: Turn,
    ) -> None:
        self.status = response.status
        self.fields = decoded(response.raw_headers)
        self.headers = combine(self.fields)
        self.length = response.content_length
        self.requested = requested
        self.received = received
        self._response = response
        self._speed = speed
        self._metrics = metrics
        self._preload = preload
        self._turn = turn
        self._route = route
        self._reachability = reachability

    @property
    def is_whole(self) -> bool:
        """Whether its content is all of the object."""
        if self.status != 206:
            return self.status == 200
        part = parse_content_range(self.headers.get("content-range"))
        return part is not None and part[0] == (0, part[1])

    async def read(self, limit: int = BLOCK_SIZE) -> bytes:
        """What has arrived, up to a limit; nothing at the end."""
        await self._turn.give_way()
        began = time.monotonic()
        with _named_faults():
            chunk = await self._turn.read(self._response.content.read(limit), self.length is not None)
        self._speed.note_read(len(chunk), time.monotonic() - began)
        self._metrics.origin_bytes += len(chunk)
        self._metrics.route_origin_bytes[self._route] += len(chunk)
        self._reachability.heard = time.monotonic()
        if self._preload:
            self._metrics.preload_bytes += len(chunk)
        return chunk

    async def read_exactly(self, length: int) -> bytes:
        chunks = []
        while length:
            if not (chunk := await self.read(length)):
                raise OriginFault(f"the origin's response ended {length} bytes early")
            chunks.append(chunk)
            length -= len(chunk)
        return b"".join(chunks)

    def close(self) -> None:
        """The connection is used again if all was read."""
        self._turn.end()
        self._response.release()

    def abort(self) -> None:
        self._turn.end()
        self._response.close()


class Upstream:
    def __init__(self, metrics: Metrics, timeout: float, tls: ssl.SSLContext | bool) -> None:
        self.routes = Routes({})
        self.on_silence: Callable[[str], None] = lambda _: None
        """Called with the address of an origin that has gone silent."""
        self._origins: dict[str, Reachability] = {}
        self.speed = Speed()
        self.clock = Clock()
        """The cell's one clock, by which responses are dated."""
        self.scheduler = Scheduler()
        self._metrics = metrics
        self._session = aiohttp.ClientSession(
            connector=OriginConnector(_CONNECTIONS, tls),
            timeout=aiohttp.ClientTimeout(
                connect=timeout, sock_connect=min(timeout, _CONNECT_SECONDS), sock_read=timeout
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type"),
            max_line_size=_LONGEST_FIELD,
            max_field_size=_LONGEST_FIELD,
            read_bufsize=BLOCK_SIZE // 4,
        )

    async def ask(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: AsyncIterable[bytes] | None = None,
        preload: bool = False,
        has_fallback: bool = False,
        on_interim: OnInterim | None = None,
    ) -> OriginResponse:
        """Ask a target's origin. With `has_fallback`, a silent origin is not waited for."""
        if (route := self.routes.of(target)) is None:
            raise OriginFault("the routes have changed during this request", 503)
        turn = await self.scheduler.turn(target, preload)
        reachability, requested, began = self._reachability(route), self.clock.now(), time.monotonic()
        listening = listener.set(on_interim)
        try:
            with _named_faults(), turn.ending_on_fault():
                following = partial(self._follow, route, origin_request(route, method, target, headers), body)
                try:
                    response = await reachability.wait(following, has_fallback)
                except (TimeoutError, aiohttp.ClientConnectorError) as fault:
                    reachability.failed(isinstance(fault, TimeoutError), time.monotonic() - began)
                    raise
        finally:
            listener.reset(listening)
        if not 200 <= response.status < 600:
            response.close()
            turn.end()
            raise OriginFault(f"the origin answered with the status {response.status}")
        reachability.answered(time.monotonic() - began)
        self.speed.note_latency(time.monotonic() - began)
        return OriginResponse(
            response,
            requested,
            self.clock.now(),
            self.speed,
            self._metrics,
            preload,
            route.name,
            reachability,
            turn,
        )

    async def reported_silent(self, origin: str) -> None:
        if route := next((route for route in self.routes if _address(route) == origin), None):
            self._reachability(route).reported_silent()

    def unreachable(self) -> list[str]:
        """The names of the routes whose origin does not answer."""
        origins = {origin for origin, reachability in self._origins.items() if reachability.unreachable}
        return [route.name for route in self.routes if _address(route) in origins] if origins else []

    async def close(self) -> None:
        for reachability in self._origins.values():
            reachability.close()
        await self._session.close()

    async def _follow(
        self, route: Route, request: OriginRequest, body: AsyncIterable[bytes] | None
    ) -> aiohttp.ClientResponse:
        """Make a request, and those that its redirects lead to where the route allows."""
        while True:
            response = await self._send(signed(request, route.settings), route.settings, body)
            if response.status not in REDIRECTS:
                return response
            try:
                headers = combine(decoded(response.raw_headers))
                following = redirected(request, response.status, headers, route.settings)
            except NotForwarded:
                response.close()
                raise
            if following is None or moves_playlist(request, headers):
                return response
            response.release()
            request = following

    async def _send(
        self, request: OriginRequest, settings: RouteSettings, body: AsyncIterable[bytes] | None = None
    ) -> aiohttp.ClientResponse:
        if CONTROL_CHARACTER.search("".join([request.url, *request.headers, *request.headers.values()])):
            raise OriginFault("the request has a control character in its URL or a header", 400)
        return await self._session.request(
            request.method,
            URL(request.url, encoded=True),
            headers={name: _as_text(value) for name, value in request.headers.items()},
            data=body,
            allow_redirects=False,
            server_hostname=request.tls_name,
            proxy=proxy_for(request.url, settings),
        )

    def _reachability(self, route: Route) -> Reachability:
        if (origin := _address(route)) not in self._origins:
            self._origins[origin] = Reachability(
                origin, partial(self._probe, origin), lambda: self.on_silence(origin)
            )
        return self._origins[origin]

    async def _probe(self, origin: str) -> None:
        """Any answer will do, so it carries no credentials."""
        reachability, began = self._origins[origin], time.monotonic()
        settings = next((route.settings for route in self.routes if _address(route) == origin), None)
        if settings is None:
            return reachability.close()
        with suppress(OriginFault), _named_faults():
            (await self._send(probe_request(settings), settings)).release()
            reachability.answered(time.monotonic() - began)


def _address(route: Route) -> str:
    return without_password(route.settings.origin or "")


def _as_text(value: str) -> str:
    """aiohttp writes UTF-8, and a viewer's bytes were read as Latin-1."""
    return value if value.isascii() else value.encode("latin-1", "replace").decode(errors="replace")


@contextmanager
def _named_faults() -> Iterator[None]:
    """Viewers see these words, so they leave out the origin's address."""
    try:
        yield
    except NotForwarded as fault:
        raise OriginFault(str(fault), fault.status) from fault
    except TimeoutError as fault:
        raise OriginUnreachable("the origin did not answer in time", 504) from fault
    except aiohttp.ClientSSLError as fault:
        raise OriginUnreachable("the origin's TLS certificate or handshake was not accepted") from fault
    except aiohttp.ClientConnectorError as fault:
        raise OriginUnreachable("the origin is unreachable") from fault
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as fault:
        raise OriginUnreachable("the origin broke off, or sent something that is not HTTP") from fault
