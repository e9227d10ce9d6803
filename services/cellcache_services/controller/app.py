"""The controller as an HTTP service."""

from fastapi import FastAPI, Request, Response

from cellcache.errors import CellcacheError
from cellcache.planning import NoCell, OutOfRange, Surroundings
from cellcache_services.controller import context, dashboard, devices, fractions
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.errors import Conflict, Unavailable
from cellcache_services.controller.metrics import metrics
from cellcache_services.controller.routes import cells, content, plan, stats, steering, users
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.watch import Watch
from cellcache_services.controller.worker import PlanFailed
from cellcache_services.runtime import server
from cellcache_services.runtime.auth import Token, load_token
from cellcache_services.runtime.metrics import expose_metrics
from cellcache_services.runtime.problems import problem

__all__ = ["serve"]

_ROUTES = (cells, plan, users, content, stats, steering, devices, fractions, context, dashboard)
_STATUSES = {Conflict: 409, OutOfRange: 422, PlanFailed: 500, Unavailable: 503, NoCell: 503}


def serve(settings: ControllerSettings, surroundings: Surroundings | None = None) -> None:
    """Run a controller until it is told to stop. `surroundings` are added to those that it has stored."""
    url = settings.database.get_secret_value() if settings.database else None
    with server.bind(settings) as listener, Database.open(url, settings.state_dir) as database:
        token = load_token(settings, create_in=settings.state_dir)
        controller = Controller(settings, database, token)
        server.run(
            Watch(controller, create_api(controller, token, surroundings)), listener, settings, lifespan="on"
        )


def create_api(controller: Controller, token: Token, surroundings: Surroundings | None = None) -> FastAPI:
    """Every route but the redirect."""
    api = server.create_app(
        "cellcache controller",
        description="Players ask for `/watch/<path>?user=ID`, which redirects to a cell.",
        token=token,
        lifespan=lambda _: controller.running(surroundings),
    )
    api.state.controller = controller
    for routes in _ROUTES:
        api.include_router(routes.router)
    expose_metrics(api, "/metrics", metrics(controller))
    for kind, status in _STATUSES.items():
        _answer_with(api, kind, status)
    return api


def _answer_with(api: FastAPI, kind: type[CellcacheError], status: int) -> None:
    @api.exception_handler(kind)
    async def refuse(_: Request, error: CellcacheError) -> Response:
        return problem(status, str(error), {"Retry-After": "1"} if status == 503 else None)
