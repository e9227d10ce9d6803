"""`/watch/<path>`: the redirect to a cell. It is plain ASGI, since every viewer passes through it."""

from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote_plus

from starlette.types import ASGIApp, Receive, Scope, Send

from cellcache.errors import CellcacheError
from cellcache.messages import MAX_TARGET, Position
from cellcache.planning import NoCell, OutOfRange, PlanningError
from cellcache_services.controller.controller import Controller
from cellcache_services.runtime.problems import problem

PREFIX = "/watch"
CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}

_HINT = "cellcache-"
_REDIRECT = [
    (b"content-length", b"0"),
    (b"cache-control", b"no-store"),
    *((name.lower().encode(), value.encode()) for name, value in CORS.items()),
]
_NO_BODY = {"type": "http.response.body"}


class Hints(NamedTuple):
    """What a request says of where its viewer is."""

    position: Position | None
    cell: str | None
    peer_network: bool


def take_hints(query: str, headers: Mapping[str, str]) -> tuple[str, Hints]:
    """The query without its `cellcache-*` parameters, and what those or the like headers say."""
    if _HINT in query:
        parameters = query.split("&")
        query = "&".join(parameter for parameter in parameters if not parameter.startswith(_HINT))
        hints = (parameter.partition("=") for parameter in parameters if parameter.startswith(_HINT))
        headers = {**headers, **{name: unquote_plus(value) for name, _, value in hints}}
    position = None
    if "cellcache-x" in headers or "cellcache-y" in headers:
        try:
            position = float(headers["cellcache-x"]), float(headers["cellcache-y"])
        except (KeyError, ValueError):
            raise PlanningError("cellcache-x and cellcache-y must both be numbers, in metres") from None
    return query, Hints(position, headers.get("cellcache-cell"), headers.get("cellcache-network") == "peer")


class Watch:
    """Answers `/watch/…` itself, and passes all else to the API."""

    def __init__(self, controller: Controller, api: ASGIApp) -> None:
        self._controller = controller
        self._api = api

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("raw_path", b"")
        if path.startswith((b"/watch/", b"/steering/")) and scope["method"] == "OPTIONS":
            return await _allow(scope, send)
        if not path.startswith(b"/watch/"):
            return await self._api(scope, receive, send)
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        if len(path) + len(scope["query_string"]) > MAX_TARGET:
            refusal = problem(414, f"the path and query are longer than {MAX_TARGET} characters", CORS)
            return await refusal(scope, receive, send)
        try:
            location = self._locate(scope, headers)
        except CellcacheError as error:
            return await self._refuse(error)(scope, receive, send)
        self._controller.redirects["sent"] += 1
        fields = [(b"location", location.encode("latin-1")), *_REDIRECT]
        await send({"type": "http.response.start", "status": 307, "headers": fields})
        await send(_NO_BODY)

    def _locate(self, scope: Scope, headers: dict[str, str]) -> str:
        controller = self._controller
        path = scope["raw_path"][len(PREFIX) :].decode("latin-1")
        query, hints = take_hints(scope["query_string"].decode("latin-1"), headers)
        asked = controller.key_rules.read(path, query, headers, scope["client"] and scope["client"][0])
        cell = controller.route(asked.user, asked.key, hints.position, hints.cell).heartbeat
        base = (cell.peer_url if hints.peer_network else cell.public_url).rstrip("/")
        return f"{base}{path}?{query}" if query else base + path

    def _refuse(self, error: CellcacheError) -> ASGIApp:
        if isinstance(error, NoCell) and not isinstance(error, OutOfRange):
            self._controller.redirects["no_cell"] += 1
            return problem(503, str(error), {**CORS, "Retry-After": "1"})
        self._controller.redirects["refused"] += 1
        return problem(422 if isinstance(error, OutOfRange | PlanningError) else 400, str(error), CORS)


async def _allow(scope: Scope, send: Send) -> None:
    """Answer a preflight, which a browser would not follow a redirect for."""
    asked = dict(scope["headers"]).get(b"access-control-request-headers", b"*")
    fields = [
        (b"allow", b"GET, HEAD, OPTIONS"),
        (b"access-control-allow-origin", b"*"),
        (b"access-control-allow-methods", b"*"),
        # `*` does not cover Authorization, so name what was asked for.
        (
            b"access-control-allow-headers",
            asked,
        ),
        (b"access-control-max-age", b"86400"),
    ]
    await send({"type": "http.response.start", "status": 204, "headers": fields})
    await send(_NO_BODY)
