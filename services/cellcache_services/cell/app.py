"""The cell as a process: it sends each request to the content route, the peer route or FastAPI."""

import asyncio
import logging
import secrets
import signal
import socket
from collections.abc import Awaitable, Callable, Coroutine

import uvloop

from cellcache.http.keys import NAMESPACES
from cellcache_services.cell import packets
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.group.route import answer_peer
from cellcache_services.cell.group.transport import PEER_ROUTE
from cellcache_services.cell.heap import tune_heap
from cellcache_services.cell.identity import Identity
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.routes import PREFIX, cell_metrics, router
from cellcache_services.cell.server.asgi import call_asgi
from cellcache_services.cell.server.listener import Listener
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.service import Service
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.state import StateDirectory
from cellcache_services.runtime.auth import Token, load_token
from cellcache_services.runtime.metrics import expose_metrics
from cellcache_services.runtime.server import allow_many_open_files, bind, create_app
from cellcache_services.runtime.tls import client_context, server_context

log = logging.getLogger(__name__)

_OWN = f"{PREFIX}/"
_LAST_SECONDS = 1


def serve(settings: CellSettings) -> None:
    """Run a cell until it is told to stop."""
    listening = bind(settings)
    alone = not (settings.controller or settings.token or settings.token_file)
    token = Token(secrets.token_hex(24)) if alone else load_token(settings)
    identity = Identity.of(settings, listening.getsockname()[1])
    # Whatever can be wrong with the settings fails here, in one line, and not inside the server.
    settings.read_routes()
    tls = client_context(settings)
    state = StateDirectory(settings.state_dir)
    access_log = AccessLog(identity.id, bool(settings.controller), settings.access_log, Metrics())
    allow_many_open_files()
    uvloop.run(_run(lambda: Service(settings, identity, token, tls, state, access_log), token, listening))


async def _run(make_service: Callable[[], Service], token: Token, listening: socket.socket) -> None:
    stopping, hurry = asyncio.Event(), asyncio.Event()

    def on_signal(number: int) -> None:
        if number == signal.SIGINT or stopping.is_set():
            hurry.set()
        stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal, number)
    service = make_service()
    settings = service.cell.settings
    async with service.running():
        listener = Listener(listening, server_context(settings), _routes(service, token))
        log.info("listening on %s", settings.url(listening.getsockname()[1]))
        tune_heap()
        await stopping.wait()
        if not hurry.is_set():
            log.info("stopping; responses in progress have %g s to end", settings.stop_seconds)
            await _unless(hurry, service.announce_stop())
            listener.stop_accepting()
            await _unless(hurry, listener.drain(settings.stop_seconds))
        await listener.close(_LAST_SECONDS)


async def _unless(event: asyncio.Event, job: Coroutine[None, None, None]) -> None:
    """Run a job until it ends or the event is set."""
    tasks = [asyncio.create_task(job), asyncio.create_task(event.wait())]
    for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[1]:
        task.cancel()


def _routes(service: Service, token: Token) -> Callable[[Request], Awaitable[None]]:
    api = create_app("cellcache cell", PREFIX, token=token)
    api.state.service = service
    api.include_router(router)
    api.include_router(packets.router)
    expose_metrics(api, f"{PREFIX}/metrics", cell_metrics(service))
    content, peers = service.content, service.cell.peers

    def route(request: Request) -> Awaitable[None]:
        if not request.target.startswith(_OWN) or request.target.startswith(NAMESPACES):
            return content(request)
        return answer_peer(request, peers, token) if request.target == PEER_ROUTE else call_asgi(api, request)

    return route
