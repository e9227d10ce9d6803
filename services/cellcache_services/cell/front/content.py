"""The content route: a plain ASGI app that admits a viewer's request, runs it and accounts for it."""

import asyncio
import logging

from starlette.types import Receive, Scope, Send

from cellcache.http.keys import Asked, KeyRules, TargetError
from cellcache.messages import MAX_TARGET
from cellcache.sizes import format_size
from cellcache_services.cell.front.exchange import Exchange
from cellcache_services.cell.front.express import Express
from cellcache_services.cell.front.lines import origin_headers, preflight_lines
from cellcache_services.cell.front.passage import Passage
from cellcache_services.cell.front.viewer import Viewer
from cellcache_services.cell.journal import Journal
from cellcache_services.cell.objects import Broken, Objects
from cellcache_services.cell.preloader import Preloader
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.tally import Tally
from cellcache_services.cell.tasks import wait_for_event
from cellcache_services.runtime.auth import Token
from cellcache_services.runtime.problems import MEDIA_TYPE, problem_body
from cellcache_services.runtime.rate import RateLimiter

log = logging.getLogger(__name__)

_STARTING_SECONDS = 5


class ContentRoute:
    def __init__(
        self,
        settings: CellSettings,
        token: Token,
        keys: KeyRules,
        objects: Objects,
        passage: Passage,
        preloader: Preloader,
        journal: Journal,
        tally: Tally,
    ) -> None:
        self.ready = asyncio.Event()
        """Set once the cell has a charter and has asked after the purges that it missed."""
        self.pace = RateLimiter(settings.rate_limit)
        self.in_progress = 0
        self._settings = settings
        self._cors = "" if settings.cors == "none" else settings.cors
        self._token = token
        self._keys = keys
        self._objects = objects
        self._passage = passage
        self._preloader = preloader
        self._journal = journal
        self._tally = tally
        self.express = Express(keys, objects, journal, self._cors, self._is_free)

    def _is_free(self) -> bool:
        return self.ready.is_set() and not self.pace.bytes_per_second

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        viewer = Viewer(scope, receive, send, self.pace, self._tally)
        if self.in_progress >= self._settings.max_requests:
            self._tally.overloads += 1
            return await self._refuse(viewer, 503, "this cell has too many requests in progress")
        self.in_progress += 1
        try:
            await self._admit(viewer)
        finally:
            self.in_progress -= 1

    async def _admit(self, viewer: Viewer) -> None:
        scope, headers = viewer.scope, viewer.headers
        if not self.ready.is_set() and not await wait_for_event(self.ready, _STARTING_SECONDS):
            return await self._refuse(viewer, 503, "this cell has not yet had a plan from its controller")
        if (
            scope["method"] == "OPTIONS"
            and self._cors
            and headers.get("access-control-request-method") in ("GET", "HEAD")
        ):
            return await viewer.respond(204, preflight_lines(headers, self._cors))
        if scope["method"] in ("CONNECT", "TRACE"):  # a trace would echo the operator's origin headers
            return await self._refuse(viewer, 501, f"a cell does not pass {scope['method']} on")
        if int(headers.get("content-length", 0)) > self._settings.max_body:
            return await self._refuse(
                viewer, 413, f"the body is larger than {format_size(self._settings.max_body)}"
            )
        try:
            asked = self._keys.read(viewer.path, viewer.query, headers, (scope.get("client") or [None])[0])
        except TargetError as fault:
            return await self._refuse(viewer, 400, str(fault))
        if len(asked.target) > MAX_TARGET:
            return await self._refuse(
                viewer, 414, f"the path and query are longer than {MAX_TARGET} characters"
            )
        if asked.key.startswith("/_cellcache/"):
            return await self._refuse(viewer, 404, "paths under /_cellcache/ are the cell's own")
        await self._serve(viewer, asked)

    async def _serve(self, viewer: Viewer, asked: Asked) -> None:
        headers = origin_headers(viewer.headers)
        if self._token.secret in headers.get("authorization", "") and self._token.check(
            headers["authorization"]
        ):
            del headers["authorization"]
        exchange = Exchange(self._objects, self._passage, self._cors, viewer, asked, headers)
        self._tally.requests += 1
        failed = False
        try:
            await exchange.run()
        except Broken as fault:
            failed = True
            if viewer.status:
                log.warning("broke off a response for %s: %s", asked.key.partition("?")[0], fault)
            else:
                await self._refuse(viewer, fault.status, str(fault))
        except TimeoutError:
            log.debug("cut off a viewer that took nothing for too long")
        finally:
            self._tally.misses += exchange.reading.fetched
            self._tally.errors += failed or viewer.status >= 500
            self._journal.record(viewer, asked, exchange.size, exchange.reading.fetched)
        if asked.next_target and viewer.status < 400:
            self._preloader.prefetch(asked.next_target, headers)

    async def _refuse(self, viewer: Viewer, status: int, detail: str) -> None:
        body = problem_body(status, detail)
        lines = {"content-type": MEDIA_TYPE, "content-length": str(len(body)), "cache-control": "no-store"}
        lines |= {"access-control-allow-origin": self._cors} if self._cors else {}
        lines |= {"retry-after": "1"} if status == 503 else {}
        encoded = [(name.encode(), value.encode()) for name, value in lines.items()]
        await viewer.respond(status, encoded, body, content=False)
