"""The cell as a server. FastAPI has its own routes; content and peer calls go past it, for speed."""

import logging
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Scope, Send

from cellcache.http.keys import KeyRules
from cellcache_services.cell import packets
from cellcache_services.cell.front.express import ExpressProtocol
from cellcache_services.cell.group.route import PeerRoute
from cellcache_services.cell.group.transport import PEER_ROUTE
from cellcache_services.cell.heap import tune_heap
from cellcache_services.cell.journal import Journal
from cellcache_services.cell.routes import PREFIX, metrics, router
from cellcache_services.cell.service import Identity, Service
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.state import StateDirectory
from cellcache_services.cell.tally import Tally
from cellcache_services.runtime.auth import Token, load_token
from cellcache_services.runtime.metrics import expose_metrics
from cellcache_services.runtime.server import bind, create_app, run
from cellcache_services.runtime.tls import client_context

_OWN = f"{PREFIX}/"


class CellApp:
    """Sends each request to the content route, the peer route or FastAPI."""

    _content: ASGIApp
    _peer: ASGIApp

    def __init__(self, make_service: Callable[[], Service], token: Token) -> None:
        self._make_service = make_service
        self._token = token
        self.api = create_app("cellcache cell", PREFIX, token=token, lifespan=self._lifespan)
        self.api.include_router(router)
        self.api.include_router(packets.router)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", _OWN)
        if not path.startswith(_OWN):
            await self._content(scope, receive, send)
        elif path == PEER_ROUTE:
            await self._peer(scope, receive, send)
        else:
            await self.api(scope, receive, send)

    @asynccontextmanager
    async def _lifespan(self, api: FastAPI) -> AsyncIterator[None]:
        api.state.service = service = self._make_service()
        ExpressProtocol.express = service.content.express
        self._content = service.content
        self._peer = PeerRoute(service.cell.peers, self._token)
        expose_metrics(api, f"{PREFIX}/metrics", metrics(service))
        async with service.running():
            tune_heap()
            yield


def serve(settings: CellSettings) -> None:
    """Run a cell until it is told to stop."""
    listener = bind(settings)
    alone = not (settings.controller or settings.token or settings.token_file)
    token = Token(secrets.token_hex(24)) if alone else load_token(settings)
    identity = Identity.of(settings, listener.getsockname()[1])
    # Whatever can be wrong with the settings fails here, in one line, and not inside the server.
    KeyRules(settings.user_from, settings.ignore_query)
    tls = client_context(settings)
    state = StateDirectory(settings.state_dir)
    journal = Journal(identity.id, bool(settings.controller), settings.access_log, Tally())
    # Returning is how an ASGI app breaks off a response; the content route logs why.
    logging.getLogger("uvicorn.error").addFilter(lambda record: "without completing" not in str(record.msg))
    app = CellApp(lambda: Service(settings, identity, token, tls, state, journal), token)
    run(app, listener, settings, http=ExpressProtocol, date_header=False, lifespan="on")
