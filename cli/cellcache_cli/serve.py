"""`cellcache serve`: one service, as a container runs it. Its flags are its settings.

Each service is imported only when it is the one asked for, so that a cell needs no other's packages.
"""

from collections.abc import Callable
from typing import Any

from cellcache_cli.loading import load_module
from cellcache_services.runtime.platform import check_platform


def command_for(service: str) -> Callable[..., None]:
    """The command that runs a service."""
    if service == "controller":
        return _controller_command()
    package = f"cellcache_services.{service}"

    def command(settings: Any) -> None:
        check_platform()
        load_module(f"{package}.app").serve(settings)

    settings_type = getattr(load_module(f"{package}.settings"), f"{service.capitalize()}Settings")
    command.__annotations__["settings"] = settings_type
    return command


def _controller_command() -> Callable[..., None]:
    """The controller also takes files about users, which the load generator's readers read for it."""
    from cellcache_loadgen.places import UserFiles
    from cellcache_services.controller.settings import ControllerSettings

    def command(settings: ControllerSettings, user_files: UserFiles) -> None:
        load_module("cellcache_services.controller.app").serve(settings, user_files.read())

    return command
