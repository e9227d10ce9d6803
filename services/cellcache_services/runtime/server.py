"""Making a service's app, and serving it until told to stop."""

import errno
import logging
import resource
import signal
import socket
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import FastAPI
from starlette.types import ASGIApp

from cellcache.errors import CellcacheError
from cellcache_services.runtime.auth import Token
from cellcache_services.runtime.backlog import BacklogProtocol
from cellcache_services.runtime.lifeline import follow_lifeline
from cellcache_services.runtime.limits import MAX_BODY, BodyLimit, BoundedProtocol
from cellcache_services.runtime.logging import configure_logging
from cellcache_services.runtime.problems import DOCUMENTED, answer_with_problems
from cellcache_services.runtime.settings import ServiceSettings
from cellcache_services.runtime.tls import server_context

log = logging.getLogger(__name__)

_BACKLOG = 2048
_KEEP_ALIVE_SECONDS = 75
"""Longer than clients keep idle connections, so that none sends a request into a closing one."""
_SHUTDOWN_SECONDS = 3
_OPEN_FILES = 65536


def create_app(
    title: str, prefix: str = "", *, token: Token | None = None, max_body: int = MAX_BODY, **options: Any
) -> FastAPI:
    """An app with problem documents and a body limit, and its OpenAPI pages under `prefix`.

    `token` is what `require_token` checks. Other options, such as `lifespan`, go to FastAPI.
    """
    defaults: dict[str, Any] = {
        "openapi_url": f"{prefix}/openapi.json",
        "docs_url": f"{prefix}/docs",
        "redoc_url": None,
        "swagger_ui_oauth2_redirect_url": None,
        "responses": DOCUMENTED,
    }
    app = FastAPI(title=title, version=version("cellcache"), **defaults | options)
    app.state.token = token
    app.add_middleware(BodyLimit, limit=max_body)
    answer_with_problems(app)
    return app


def claim_port(host: str, port: int) -> socket.socket:
    """A socket that is bound and does not yet listen."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise _cannot_listen(host, port, error) from error
    return listener


def bind(settings: ServiceSettings) -> socket.socket:
    """Listen where the settings say. Call it first, so that a port in use fails before anything is done."""
    server_context(settings)
    listener = claim_port(settings.host, settings.port)
    try:
        listener.listen(_BACKLOG)
    except OSError as error:
        listener.close()
        raise _cannot_listen(settings.host, settings.port, error) from error
    configure_logging(settings.log_level)
    if settings.lifeline is not None:
        follow_lifeline(settings.lifeline)
    return listener


def run(
    app: ASGIApp,
    listener: socket.socket,
    settings: ServiceSettings,
    http: type[BoundedProtocol] = BoundedProtocol,
    **uvicorn_options: Any,
) -> None:
    """Serve until SIGINT or SIGTERM, let responses in flight end, and return."""
    protocol = type(http.__name__, (http, BacklogProtocol), {"listener": listener})
    options: dict[str, Any] = {
        "http": protocol,
        "ws": "none",
        "interface": "asgi3",
        "log_config": None,
        "access_log": False,
        "server_header": False,
        "proxy_headers": False,
        "backlog": _BACKLOG,
        "timeout_keep_alive": _KEEP_ALIVE_SECONDS,
        "timeout_graceful_shutdown": _SHUTDOWN_SECONDS,
        "ssl_certfile": settings.tls_cert,
        "ssl_keyfile": settings.tls_key,
    }
    server = uvicorn.Server(uvicorn.Config(app, **options | uvicorn_options))
    logging.getLogger("uvicorn.access").propagate = False
    allow_many_open_files()
    # uvicorn raises the signal again once it has stopped, which would skip the caller's clean-up.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    log.info("listening on %s", settings.url(listener.getsockname()[1]))
    server.run([listener])


def _cannot_listen(host: str, port: int, error: OSError) -> CellcacheError:
    if error.errno == errno.EADDRINUSE:
        return CellcacheError(f"port {port} on {host} is in use; pass another --port, or 0 for a free one")
    return CellcacheError(f"cannot listen on {host} port {port}: {error.strerror}; check --host and --port")


def allow_many_open_files() -> None:
    """Every viewer is a socket, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
