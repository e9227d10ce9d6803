"""`cellcache serve`: one service, as a container runs it. Its flags are its settings."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def command_for(service: str) -> Callable[..., None]:
    """The command that runs a service."""
    package = f"cellcache_services.{service}"

    def command(settings: Any) -> None:
        import_module(f"{package}.app").serve(settings)

    def controller(settings: Any, user_files: Any) -> None:
        import_module(f"{package}.app").serve(settings, user_files.read())

    settings_type = getattr(import_module(f"{package}.settings"), f"{service.capitalize()}Settings")
    if service == "controller":
        from cellcache_loadgen.places import UserFiles

        controller.__annotations__.update(settings=settings_type, user_files=UserFiles)
        return controller
    command.__annotations__["settings"] = settings_type
    return command
