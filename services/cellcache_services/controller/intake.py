"""A short cut for heartbeats and reports, which come every second and cost less than routing them does."""

from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cellcache.errors import CellcacheError
from cellcache.messages import Heartbeat, Report
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.errors import status_of
from cellcache_services.controller.routes.cells import send_heartbeat
from cellcache_services.controller.routes.users import report_requests
from cellcache_services.runtime.auth import Token
from cellcache_services.runtime.limits import MAX_BODY
from cellcache_services.runtime.problems import problem

_ROUTES: dict[str, tuple[type[BaseModel], Callable[[Any, Controller], Awaitable[BaseModel]]]] = {
    "/v1/cells": (Heartbeat, send_heartbeat),
    "/v1/requests": (Report, report_requests),
}


def refusal(error: CellcacheError) -> Response:
    status = status_of(error)
    return problem(status, str(error), {"Retry-After": "1"} if status == 503 else None)


class Intake:
    """Calls those two routes directly. Anything amiss goes to the API, which words the refusal."""

    def __init__(self, controller: Controller, token: Token, api: ASGIApp) -> None:
        self._controller = controller
        self._token = token
        self._api = api

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST" or scope["path"] not in _ROUTES or not self._is_plain(scope):
            return await self._api(scope, receive, send)
        model, route = _ROUTES[scope["path"]]
        try:
            body = await Request(scope, receive).body()
        except ClientDisconnect:
            return
        try:
            message = model.model_validate_json(body)
        except ValidationError:

            async def receive_again() -> Message:
                return {"type": "http.request", "body": body}

            return await self._api(scope, receive_again, send)
        try:
            answer = await route(message, self._controller)
            response = Response(answer.model_dump_json(), media_type="application/json")
        except CellcacheError as error:
            response = refusal(error)
        await response(scope, receive, send)

    def _is_plain(self, scope: Scope) -> bool:
        headers = dict(scope["headers"])
        within_limit = 0 < int(headers.get(b"content-length", 0)) <= MAX_BODY
        return within_limit and self._token.check(headers.get(b"authorization"))
