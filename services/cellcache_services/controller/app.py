"""The controller as an HTTP service."""

from fastapi import FastAPI, Request, Response

from cellcache.errors import CellcacheError
from cellcache.planning import Surroundings
from cellcache_services.controller import dashboard
from cellcache_services.controller.controller import Controller
from cellcache_services.controller.devices import Directory
from cellcache_services.controller.errors import refusal
from cellcache_services.controller.intake import Intake, IntakeProtocol
from cellcache_services.controller.metrics import metrics
from cellcache_services.controller.routes import (
    cells,
    content,
    context,
    devices,
    fractions,
    origins,
    plan,
    stats,
    steering,
    users,
)
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.controller.store.database import Database
from cellcache_services.controller.watch import Watch
from cellcache_services.runtime import server
from cellcache_services.runtime.auth import Token, load_token
from cellcache_services.runtime.metrics import expose_metrics

__all__ = ["serve"]

_ROUTES = (cells, plan, users, content, origins, stats, steering, devices, fractions, context, dashboard)


def serve(settings: ControllerSettings, surroundings: Surroundings | None = None) -> None:
    """Run a controller until it is told to stop. `surroundings` are added to those that it has stored."""
    url = settings.database.get_secret_value() if settings.database else None
    with server.bind(settings) as listener, Database.open(url, settings.state_dir) as database:
        token = load_token(settings, create_in=settings.state_dir)
        controller = Controller(settings, database, token)
        api = create_api(controller, token, surroundings)
        IntakeProtocol.intake = Intake(controller, token)
        IntakeProtocol.express = watch = Watch(controller, api)
        server.run(watch, listener, settings, http=IntakeProtocol, lifespan="on")


def create_api(controller: Controller, token: Token, surroundings: Surroundings | None = None) -> FastAPI:
    """Every route but the redirect."""
    api = server.create_app(
        "cellcache controller",
        description="Players ask for `/watch/<path>?user=ID`, which redirects to a cell.",
        token=token,
        lifespan=lambda _: controller.running(surroundings),
    )
    api.state.controller = controller
    api.state.devices = Directory()
    for routes in _ROUTES:
        api.include_router(routes.router)
    expose_metrics(api, "/metrics", metrics(controller))

    @api.exception_handler(CellcacheError)
    async def refuse(_: Request, error: CellcacheError) -> Response:
        return refusal(error)

    return api
