"""A short cut for heartbeats and reports, which come every second and cost less than routing them does.

They are answered from the parser, with no task. Anything amiss goes to the API, which words the refusal.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import msgspec
from pydantic import ValidationError
from starlette.responses import Response
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, RequestResponseCycle

from cellcache.errors import CellcacheError
from cellcache.messages import Heartbeat, ReportRows
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.errors import refusal
from cellcache_services.controller.views import Receipt
from cellcache_services.runtime.auth import Token
from cellcache_services.runtime.limits import MAX_BODY
from cellcache_services.runtime.problems import problem
from cellcache_services.runtime.short_cut import ShortCutProtocol

log = logging.getLogger(__name__)

Reply = Callable[[bytes | Response], None]
"""Sends the answer: JSON with status 200, or a refusal."""
Route = Callable[[bytearray, Reply], bool]
"""Takes a body and replies, now or later. False leaves the request to the API, with nothing changed."""

_read_report = msgspec.json.Decoder(ReportRows).decode


class Intake:
    """Does what `POST /v1/cells` and `POST /v1/requests` do."""

    def __init__(self, controller: Controller, token: Token) -> None:
        self._controller = controller
        self._token = token
        self._routes: dict[str, Route] = {"/v1/cells": self._heartbeat, "/v1/requests": self._report}

    def route_for(self, scope: Any) -> Route | None:
        if scope["method"] != "POST" or (route := self._routes.get(scope["path"])) is None:
            return None
        headers = dict(scope["headers"])
        plain = b"expect" not in headers and 0 < int(headers.get(b"content-length", 0)) <= MAX_BODY
        return route if plain and self._token.check(headers.get(b"authorization")) else None

    def _heartbeat(self, body: bytearray, reply: Reply) -> bool:
        try:
            heartbeat = Heartbeat.model_validate_json(body)
        except ValidationError:
            return False
        if self._controller.may_be_behind(heartbeat):
            return False
        reply(self._controller.hear(heartbeat).json())
        return True

    def _report(self, body: bytearray, reply: Reply) -> bool:
        try:
            report = _read_report(body)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return False

        def acknowledge(stored: asyncio.Future[bool]) -> None:
            if error := stored.exception():
                return reply(_failure(error))
            return reply(Receipt.of(len(report.requests), stored.result()).model_dump_json().encode())

        self._controller.reports.add(report, time.time()).add_done_callback(acknowledge)
        return True


class IntakeProtocol(ShortCutProtocol):
    """Holds back the task that uvicorn starts for a request, until `intake` has seen the body."""

    intake: ClassVar[Intake]
    _route: Route | None = None

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        if cycle is self.cycle and cycle.more_body and not self.flow.write_paused:
            self._route = self.intake.route_for(cycle.scope)
        if self._route is None:
            super()._start_asgi_task(cycle, app)

    def on_body(self, body: bytes) -> None:
        super().on_body(body)
        if self._route is not None:
            self.flow.resume_reading()  # uvicorn pauses for a task to take the body, and there is none

    def on_message_complete(self) -> None:
        super().on_message_complete()
        route, self._route = self._route, None
        if route is None:
            return
        reply = partial(self._reply, self.cycle)
        try:
            if not route(self.cycle.body, reply):
                super()._start_asgi_task(self.cycle, self.app)
        except Exception as error:
            reply(_failure(error))

    def _reply(self, cycle: RequestResponseCycle, answer: bytes | Response) -> None:
        cycle.response_started = cycle.response_complete = True
        cycle.body = bytearray()  # a connection keeps its last cycle
        if self.transport.is_closing():
            return
        status, fields = 200, [(b"content-type", b"application/json")]
        if isinstance(answer, Response):
            status, fields, answer = answer.status_code, answer.raw_headers, bytes(answer.body)
        else:
            fields.append((b"content-length", b"%d" % len(answer)))
        if not cycle.keep_alive:
            fields.append((b"connection", b"close"))
        lines = [b"%b: %b\r\n" % field for field in cycle.default_headers + fields]
        self.transport.write(b"".join([STATUS_LINE[status], *lines, b"\r\n", answer]))
        if not cycle.keep_alive:
            self.transport.close()
        self.on_response_complete()


def _failure(error: BaseException) -> Response:
    if isinstance(error, CellcacheError):
        return refusal(error)
    log.error("cannot take a heartbeat or a report", exc_info=error)
    return problem(500, "the service failed; its log has the cause")
