"""`cellcache up`: a controller and cells on this machine, one process each, until interrupted."""

import json
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, repeat
from pathlib import Path
from typing import Annotated, NoReturn
from urllib.parse import urlsplit

import typer

from cellcache.errors import CellcacheError
from cellcache.http.route_settings import RouteSettings, without_password
from cellcache_cli.certificate import internal_host
from cellcache_cli.flags import Flags, Given, build
from cellcache_cli.options import DEFAULT_STATE_DIR, check_capacity
from cellcache_cli.output import note
from cellcache_cli.pool import Pool
from cellcache_cli.processes import STOP_SIGNALS, write_private
from cellcache_loadgen.places import SiteFile, UserFiles
from cellcache_services.cell.settings import CellSettings
from cellcache_services.controller.settings import ControllerSettings
from cellcache_services.origin.settings import OriginSettings
from cellcache_services.runtime.lifeline import follow_lifeline
from cellcache_services.runtime.origin_auth import proxy_for
from cellcache_services.runtime.settings import ServiceSettings

_CELLS = 3
_CONNECT_SECONDS = 2
_SET_BY_UP = ("port", "token", "token_file", "lifeline", "state_dir")
_OF_ONE_CELL = ("id", "public_url", "peer_url", "controller", "position")
_FROM_THE_CONTROLLER = ("route_file", *RouteSettings.model_fields)

ControllerFlags = Annotated[Given, Flags(ControllerSettings, without=_SET_BY_UP)]
CellFlags = Annotated[Given, Flags(CellSettings, without=_SET_BY_UP + _OF_ONE_CELL + _FROM_THE_CONTROLLER)]
OriginFlags = Annotated[
    Given, Flags(OriginSettings, only=("rate_limit", "delay", "max_age"), prefix="origin_")
]


def command(
    *,
    cells: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many cells. [default: 3, or all of --sites]")
    ] = None,
    media: Annotated[
        Path | None,
        typer.Option(exists=True, file_okay=False, metavar="PATH", help="A folder for the built-in origin."),
    ] = None,
    state_dir: Annotated[
        Path, typer.Option(metavar="PATH", help="Keeps the token, the plan, cached content and logs.")
    ] = DEFAULT_STATE_DIR,
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            help="The controller's port. Cells take the next ones, then the origin. 0 picks free ports.",
        ),
    ] = 8000,
    public_host: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="This machine's name in redirects, and in its certificate."),
    ] = None,
    ready_file: Annotated[
        Path | None,
        typer.Option(
            dir_okay=False, metavar="PATH", help="Gets URLs, process ids and the token once all is ready."
        ),
    ] = None,
    common: ServiceSettings,
    controller_settings: ControllerFlags,
    cell_settings: CellFlags,
    origin_settings: OriginFlags,
    site_file: SiteFile,
    user_files: UserFiles,
) -> None:
    """Run a controller and cells on this machine until interrupted.

    Content comes from --origin, or else from a built-in origin with --media and synthetic objects.
    Run again with the same --state-dir to go on with the same token, plan and cached content.
    """
    _stop_when_told()
    origin_url = _check(common, controller_settings, cell_settings, origin_settings, media)
    places = _places(site_file, cells)
    user_files.read()  # a bad file is refused before any process starts
    controller_settings |= {name: path.absolute() for name, path in user_files if path}
    if route_file := controller_settings.get("route_file"):
        controller_settings["route_file"] = Path(route_file).absolute()
    if port + len(places) + 1 > 65535:
        raise CellcacheError(f"--port {port} leaves no room for the cells after it; pass a lower one")
    if public_host is None and common.host in ("0.0.0.0", "::"):
        public_host = socket.gethostname()
    pool = Pool(state_dir, common, public_host, internal_host(common, public_host))

    with pool, _ready_files(pool.folder / "ready.json", ready_file) as paths:
        ports = count(port) if port else repeat(0)
        pool.add_controller(next(ports), controller_settings)
        for cell_id, place in places.items():
            pool.add_cell(cell_id, next(ports), cell_settings | place)
        if origin_url is None:
            origin_url = pool.add_origin(next(ports), origin_settings | {"media": media and media.absolute()})
        pool.start()
        if common.lifeline is not None:
            follow_lifeline(common.lifeline)
        pool.wait_until_ready()
        for path in paths:
            write_private(path, json.dumps(pool.describe(origin_url), indent=2))
        _announce(pool, origin_url)
        _watch(pool)


@contextmanager
def _ready_files(*named: Path | None) -> Iterator[list[Path]]:
    """No ready file is left from an earlier run, or by this one."""
    paths = [path for path in named if path]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
    try:
        yield paths
    finally:
        _ignore_stop_signals()
        for path in paths:
            path.unlink(missing_ok=True)


def _places(site_file: SiteFile, cells: int | None) -> dict[str, Given]:
    """Each cell's id, and the settings that say where it stands."""
    if sites := site_file.read(cells, capacity=1):
        if taken := {site.id for site in sites} & {"controller", "origin", "services", "token"}:
            raise CellcacheError(f"{site_file.sites} has the id {min(taken)}, which `up` needs; change it")
        return {site.id: {"position": site.position, "range": site.range} for site in sites}
    return {f"cell-{number + 1}": {} for number in range(cells or _CELLS)}


def _check(
    common: ServiceSettings, controller: Given, cell: Given, origin: Given, media: Path | None
) -> str | None:
    """Refuse bad input before any process starts. Returns the URL of an outside origin."""
    settings = build(ControllerSettings, controller)
    origin_url, routes = settings.origin, settings.read_routes().routes
    check_capacity(build(CellSettings, cell | {"controller": common.url(1)}).capacity)
    build(OriginSettings, origin, prefix="origin_")
    if origin_url and (media or origin):
        flag = "--media" if media else f"--origin-{next(iter(origin))}".replace("_", "-")
        raise CellcacheError(f"{flag} is for the built-in origin, so it cannot go with --origin; pass one")
    for warning in routes.warnings():
        note(f"Warning: {warning}.")
    if origin_url and proxy_for(origin_url, settings) is None:
        _warn_if_unreachable(origin_url)
    return origin_url


def _warn_if_unreachable(origin_url: str) -> None:
    parts = urlsplit(origin_url)
    host, port = parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        address = f"{parts.scheme}://{host}:{port}"
        note(f"Warning: cannot reach the origin {address}: {cause}. Only what is cached will play.")


def _announce(pool: Pool, origin_url: str) -> None:
    for service in [pool.controller, *pool.cells]:
        note(f"{service.name:<12}{pool.public_url(service)}")
    note(f"{'origin':<12}{without_password(origin_url)}")
    controller = pool.public_url(pool.controller)
    note(f"Ready. Play {controller}/watch/<path>; the dashboard is at {controller}/.")
    note(f"State and logs are in {pool.folder}. Ctrl-C stops everything.")


def _watch(pool: Pool) -> NoReturn:
    """Say when a service ends, and leave the others running."""
    running = list(pool.services)
    # A signal that lands in a finalizer or a fork's hook loses its exception, and later ones are ignored.
    while signal.getsignal(signal.SIGTERM) != signal.SIG_IGN:
        time.sleep(0.2)
        for service in list(running):
            if ending := service.ending():
                note(ending)
                running.remove(service)
    raise SystemExit(0)


def _stop_when_told() -> None:
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under `nohup`
            signal.signal(number, _stop)


def _stop(*_: object) -> NoReturn:
    _ignore_stop_signals()
    raise SystemExit(0)


def _ignore_stop_signals() -> None:
    """A second Ctrl-C must not cut the clean-up short."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
