"""Faults in the containers of one Compose project, and only those that run `cellcache serve`."""

import re
from collections.abc import Collection, Iterable
from typing import Any, Self
from urllib.parse import urlsplit

import docker
from docker.errors import DockerException

from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.faults.fault import Fault

_PROJECT = "com.docker.compose.project"
_SERVICE = "com.docker.compose.service"
_ONE_OFF = "com.docker.compose.oneoff"
_THIS_MACHINE = ("127.0.0.1", "localhost", "::1")


class Containers:
    """A project's services, by their Compose names."""

    def __init__(self, engine: Any, containers: Iterable[Any]) -> None:
        self._engine = engine
        self._containers = {container.labels[_SERVICE]: container for container in containers}
        self._networks: dict[str, dict[str, Any]] = {}

    @classmethod
    def find(cls, project: str | None, url: str) -> Self:
        """The named project, or else the one that publishes the port of `url` on this machine."""
        address = urlsplit(url)
        advice = "pass the --ready-file of `cellcache up`, or --compose-project"
        if project is None and address.hostname not in _THIS_MACHINE:
            raise ReplayError(f"--fault: {url} is not on this machine; {advice}")
        try:
            engine = docker.from_env()
            label = f"{_PROJECT}={project}" if project else _PROJECT
            listed = engine.containers.list(all=True, filters={"label": label}, ignore_removed=True)
        except (DockerException, OSError):
            raise ReplayError(
                "--fault: no Docker engine answers; for the processes of `up`, pass its --ready-file"
            ) from None
        ours = [container for container in listed if _serves_cellcache(container)]
        project = project or next(
            (c.labels[_PROJECT] for c in ours if _publishes(c, address.port or 80)), None
        )
        chosen = [container for container in ours if container.labels[_PROJECT] == project]
        if not chosen:
            what = f"is in the Compose project {project!r}" if project else f"publishes {url}"
            raise ReplayError(f"--fault: no cellcache container {what}; {advice}")
        return cls(engine, chosen)

    @property
    def names(self) -> Collection[str]:
        return self._containers.keys()

    def check(self, fault: Fault) -> None:
        """Every kind of fault can be done to a container."""

    def act(self, act: str, service: str) -> None:
        container = self._containers[service]
        try:
            container.reload()
            if container.status == "paused" and act in ("resume", "kill", "restart"):
                container.unpause()
            match act:
                case "kill":
                    container.kill()
                case "restart":
                    container.restart(timeout=0)
                case "pause":
                    container.pause()
                case "partition":
                    self._networks[service] = container.attrs["NetworkSettings"]["Networks"]
                    for name in self._networks[service]:
                        self._engine.networks.get(name).disconnect(container)
                case "rejoin":
                    # Peers know a service by its alias, which the engine forgot when it left.
                    for name, link in self._networks.pop(service, {}).items():
                        self._engine.networks.get(name).connect(container, aliases=link.get("Aliases"))
        except (DockerException, OSError) as error:
            raise ReplayError(str(getattr(error, "explanation", None) or error)) from None


def _serves_cellcache(container: Any) -> bool:
    config = container.attrs["Config"]
    command = " ".join([*(config.get("Entrypoint") or ()), *(config.get("Cmd") or ())])
    serves = re.search(r"(?:^|[\s/])cellcache(?:_cli)? serve\b", command) is not None
    return serves and container.labels.get(_ONE_OFF) != "True"


def _publishes(container: Any, port: int) -> bool:
    return any(bound["HostPort"] == str(port) for binds in container.ports.values() for bound in binds or ())
