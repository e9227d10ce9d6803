"""`/watch/<path>`: the redirect to a cell. It goes past FastAPI, since every viewer passes through it."""

import time
from email.utils import formatdate
from functools import lru_cache

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from cellcache.errors import CellcacheError
from cellcache.http.fields import request_headers
from cellcache.http.keys import NAMESPACES, TargetError
from cellcache.http.routes import on_host
from cellcache.messages import MAX_TARGET
from cellcache.planning import NoCell, OutOfRange, PlanningError
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.hints import take_hints
from cellcache_services.runtime.problems import problem

CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}

_PREFIX = b"/watch"
_REDIRECT = [
    (b"content-length", b"0"),
    (b"cache-control", b"no-store"),
    *((name.lower().encode(), value.encode()) for name, value in CORS.items()),
]
_NO_BODY = {"type": "http.response.body"}


class Watch:
    """Answers `/watch/…` itself, and passes all else to the API."""

    def __init__(self, controller: Controller, api: ASGIApp) -> None:
        self._controller = controller
        self._api = api

    def answer(self, url: bytes, lines: list[tuple[bytes, bytes]], address: str | None) -> list[bytes] | None:
        """The redirect for a plain GET, straight from the parser. A refusal is left to `__call__`."""
        if not url.startswith(b"/watch/") or len(url) > MAX_TARGET or not url.isascii() or b"#" in url:
            return None
        path, _, query = url.partition(b"?")
        try:
            location = self._locate(path, query, lines, address)
        except CellcacheError:
            return None
        return [b"%blocation: %b\r\n\r\n" % (_head_at(int(time.time())), location)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("raw_path", b"")
        if path.startswith((b"/watch/", b"/steering/")) and scope["method"] == "OPTIONS":
            return await _allow(scope, send)
        if not path.startswith(b"/watch/"):
            return await self._api(scope, receive, send)
        query = scope["query_string"]
        if len(path) + len(query) > MAX_TARGET:
            refusal = problem(414, f"the path and query are longer than {MAX_TARGET} characters", CORS)
            return await refusal(scope, receive, send)
        try:
            location = self._locate(path, query, scope["headers"], scope["client"] and scope["client"][0])
        except CellcacheError as error:
            return await self._refuse(error)(scope, receive, send)
        fields = [(b"location", location), *_REDIRECT]
        await send({"type": "http.response.start", "status": 307, "headers": fields})
        await send(_NO_BODY)

    def _locate(
        self, raw_path: bytes, raw_query: bytes, lines: list[tuple[bytes, bytes]], address: str | None
    ) -> bytes:
        controller = self._controller
        headers = request_headers(lines)
        path = raw_path[len(_PREFIX) :].decode("latin-1")
        query, hints = take_hints(raw_query.decode("latin-1"), headers)
        routes = controller.routes
        asked = routes.read(path, query, headers, address)
        if routes.by_host and not path.startswith(NAMESPACES) and (route := routes.of(asked.key)):
            path = on_host(route.host, path)  # the cell will see its own name as the `Host`
        cell = controller.route(asked.user, asked.key, hints.position, hints.cell).heartbeat
        controller.redirects["sent"] += 1
        base = (cell.peer_url if hints.peer_network else cell.public_url).rstrip("/")
        return (f"{base}{path}?{query}" if query else base + path).encode("latin-1")

    def _refuse(self, error: CellcacheError) -> ASGIApp:
        if isinstance(error, NoCell) and not isinstance(error, OutOfRange):
            self._controller.redirects["no_cell"] += 1
            return problem(503, str(error), {**CORS, "Retry-After": "1"})
        self._controller.redirects["refused"] += 1
        if isinstance(error, TargetError):
            return problem(error.status, str(error), CORS)
        return problem(422 if isinstance(error, OutOfRange | PlanningError) else 400, str(error), CORS)


@lru_cache(maxsize=1)
def _head_at(second: int) -> bytes:
    """A redirect's head, up to its location."""
    fields = [(b"date", formatdate(second, usegmt=True).encode()), *_REDIRECT]
    return STATUS_LINE[307] + b"".join(b"%b: %b\r\n" % field for field in fields)


async def _allow(scope: Scope, send: Send) -> None:
    """Answer a preflight, which a browser would not follow a redirect for."""
    asked = dict(scope["headers"]).get(b"access-control-request-headers", b"*")
    fields = [
        (b"allow", b"GET, HEAD, OPTIONS"),
        (b"access-control-allow-origin", b"*"),
        (b"access-control-allow-methods", b"*"),
        # `*` does not cover Authorization, so name what was asked for.
        (b"access-control-allow-headers", asked),
        (b"access-control-max-age", b"86400"),
    ]
    await send({"type": "http.response.start", "status": 204, "headers": fields})
    await send(_NO_BODY)
