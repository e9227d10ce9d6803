"""docker-compose.yml, running as a project of its own on free ports."""

import os
import secrets
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.command import reserved_port

_FILE = Path(__file__).parents[2] / "docker-compose.yml"
_PORTS = ("CONTROLLER_PORT", "ORIGIN_PORT", *(f"CELL_{number}_PORT" for number in range(1, 7)))


class Compose:
    """One Compose project. With IMAGE set it uses that image, and otherwise builds one."""

    def __init__(self, variables: dict[str, str]) -> None:
        self.project = f"cellcache-test-{secrets.token_hex(4)}"
        self.controller = f"http://127.0.0.1:{variables['CONTROLLER_PORT']}"
        self._variables = variables
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        self._program = (
            ["docker", "compose"] if plugin else [shutil.which("docker-compose") or "docker-compose"]
        )

    def run(self, *arguments: str) -> str:
        done = subprocess.run(
            [*self._program, "--file", _FILE, "--project-name", self.project, *arguments],
            env=os.environ | self._variables | {"COMPOSE_HTTP_TIMEOUT": "300"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def wait_for(self, service: str) -> int:
        """The exit status of a service's container, once it has ended."""
        container = self.run("ps", "--all", "--quiet", service).strip()
        return int(subprocess.run(["docker", "wait", container], capture_output=True, check=True).stdout)

    def token(self) -> str:
        return self.run("exec", "-T", "controller", "cat", "/run/cellcache/token").strip()


@contextmanager
def running_compose(**variables: object) -> Iterator[Compose]:
    """`docker compose up --detach`, and at the end `down --volumes`."""
    with ExitStack() as ports:
        chosen = {name: ports.enter_context(reserved_port()) for name in _PORTS}
        compose = Compose({name: str(value) for name, value in (chosen | variables).items()})
        try:
            compose.run("up", "--detach", "--no-build" if "IMAGE" in os.environ else "--build")
            yield compose
        finally:
            print(compose.run("logs", "--no-color", "--tail", "30"))
            compose.run("down", "--volumes", "--timeout", "2")
