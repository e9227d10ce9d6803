"""The content route: admits a viewer's request, has it answered and accounts for it."""

import asyncio
import logging
import re
import string
import time
from urllib.parse import quote

from cellcache.http.forwarding import has_own_authorization
from cellcache.http.keys import Asked, TargetError
from cellcache.http.ranges import parse_range
from cellcache.messages import MAX_TARGET
from cellcache.sizes import format_size
from cellcache.viewing.urgency import Need
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.front.headers import origin_headers
from cellcache_services.cell.front.output import Output, Pace
from cellcache_services.cell.front.passthrough import Passthrough
from cellcache_services.cell.front.playlists import Playlists
from cellcache_services.cell.front.preflights import Preflights
from cellcache_services.cell.front.responses import Responses, Served
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.reading import Broken
from cellcache_services.cell.server.request import Request, header_lines
from cellcache_services.cell.tasks import wait_for_event
from cellcache_services.cell.video.video import Video, client_of
from cellcache_services.runtime.auth import Token

log = logging.getLogger(__name__)

_STARTING_SECONDS = 5
_PREFLIGHT = "access-control-request-method"
_AUTHORITY = re.compile(r"https?://[^/?]*", re.IGNORECASE)


class Refusal(Exception):
    """A request that is not passed on. Its arguments are a status and the reason."""


class ContentRoute:
    def __init__(self, cell: Cell, video: Video, token: Token, access_log: AccessLog) -> None:
        settings = cell.settings
        self.ready = asyncio.Event()
        """Set once the cell has a charter and has asked after the purges that it missed."""
        self.in_progress = 0
        self.output = Output(settings.rate_limit, cell.metrics)
        self._cell = cell
        self._video = video
        self._segments = video.guide.titles.places
        self._cors = cors = "" if settings.cors == "none" else settings.cors
        self._cors_line = header_lines({"access-control-allow-origin": cors} if cors else {})
        self._preflights = Preflights(cell.upstream, cors)
        self._token = token
        self._access_log = access_log
        passthrough = Passthrough(cell.objects, self.output, cors, settings.max_body)
        self._responses = Responses(
            cell.objects, passthrough, Playlists(video, self.output, cors), self.output, cors, settings.heads
        )

    async def __call__(self, request: Request) -> None:
        metrics, headers = self._cell.metrics, request.headers
        if not self.ready.is_set():
            await wait_for_event(self.ready, _STARTING_SECONDS)
        try:
            asked = self._admit(request)
        except Refusal as refusal:
            return await request.refuse(refusal.args[0], refusal.args[1], self._cors_line)
        route = self._cell.routes.of(asked.key) or self._cell.routes.default
        want, served, failed = self.want(request, asked), Served(asked), False
        if request.method == "OPTIONS" and self._cors and headers.get(_PREFLIGHT) in ("GET", "HEAD"):
            return await request.respond(204, await self._preflights.lines(want))
        metrics.requests += 1
        self.in_progress += 1
        need = self._guide(request, asked, served) if asked.key in self._segments else None
        try:
            await self._responses.answer(request, want, route, served)
        except Broken as fault:
            failed = True
            if request.status:
                log.warning("broke off a response for %s: %s", asked.key.partition("?")[0], fault)
            else:
                await request.refuse(fault.status, str(fault), self._cors_line)
                request.sent = 0
        finally:
            self.in_progress -= 1
            if need:
                self._cell.upstream.scheduler.drop_need(asked.target, need)
                self.output.paces.pop(request, None)
            metrics.misses += served.fetched
            metrics.errors += failed or request.status >= 500
            metrics.route_requests[route.name] += 1
            metrics.route_served_bytes[route.name] += request.sent
            self._access_log.record(request, asked, route.name, served.size, served.start, served.fetched)
        if asked.next_target and request.status < 400:
            self._cell.preloader.prefetch(asked.next_target, want.headers, asked.next_range)

    def want(self, request: Request, asked: Asked) -> Want:
        headers = origin_headers(request.headers)
        if "authorization" in headers and (
            self._token.check(headers["authorization"])
            or has_own_authorization(self._cell.routes.settings_of(asked.key))
        ):
            del headers["authorization"]
        return Want(asked.key, asked.target, headers, asked.user or request.address)

    def _guide(self, request: Request, asked: Asked, served: Served) -> Need | None:
        """Set a known segment's urgency, and the pace that keeps its player to the ceiling."""
        headers, now = request.headers, time.monotonic()
        if request.method != "GET" or headers.get("cellcache-report") == "no":
            return None
        span = parse_range(headers["range"]) if "range" in headers else None
        delivery = self._video.guide.request(
            asked.key, client_of(request, asked), (span and span.first) or 0, now
        )
        if delivery is None:
            return None
        self._cell.upstream.scheduler.add_need(asked.target, delivery.need)
        if delivery.pace and delivery.ceiling:
            self.output.paces[request] = Pace(now, delivery.pace / 8)
            served.lines = f'cmsd-dynamic: "{self._cell.id}";mb={-(-delivery.ceiling // 1000)}\r\n'.encode()
        return delivery.need

    def _admit(self, request: Request) -> Asked:
        settings, headers, target = self._cell.settings, request.headers, request.target
        if self.in_progress >= settings.max_requests:
            self._cell.metrics.overloads += 1
            raise Refusal(503, "this cell has too many requests in progress")
        if not self.ready.is_set():
            raise Refusal(503, "this cell has not yet had a plan from its controller")
        if request.method == "TRACE":  # it would echo the operator's origin headers
            raise Refusal(501, "a cell does not pass TRACE on")
        if "content-length" in headers and int(headers["content-length"]) > settings.max_body:
            raise Refusal(413, f"the body is larger than {format_size(settings.max_body)}")
        if target[0] != "/" and (authority := _AUTHORITY.match(target)):
            target = "/" + target[authority.end() :].removeprefix("/")
        if not target.isascii():
            target = quote(target.encode("latin-1"), safe=string.punctuation)
        path, _, query = target.partition("#")[0].partition("?")
        try:
            asked = self._cell.routes.read(path, query, headers, request.address)
        except TargetError as fault:
            raise Refusal(fault.status, str(fault)) from None
        if len(asked.target) > MAX_TARGET:
            raise Refusal(414, f"the path and query are longer than {MAX_TARGET} characters")
        return asked
