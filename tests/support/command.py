"""Running the `cellcache` command."""

import json
import os
import socket
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cellcache_loadgen.launch import CELLCACHE


@dataclass
class Outcome:
    """How a command ended."""

    returncode: int
    stdout: str
    stderr: str

    def json(self) -> Any:
        """The output of a run that succeeded."""
        assert self.returncode == 0, self.stderr
        return json.loads(self.stdout)

    def refusal(self) -> str:
        """The one line of a run that failed."""
        assert self.returncode != 0, self.stdout
        assert len(self.stderr.splitlines()) == 1, self.stderr
        return self.stderr.strip()


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """The test's environment, without the developer's own cellcache settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("CELLCACHE_")}
    kept.pop("PYTHONDONTWRITEBYTECODE", None)  # Each process would compile the source again.
    return kept | dict(extra or {})


def run_cellcache(
    *arguments: object,
    cwd: Path,
    env: Mapping[str, str] | None = None,
    input: str | bytes = b"",
    timeout: float = 240,
) -> Outcome:
    """Run a command to its end."""
    done = subprocess.run(
        [*CELLCACHE, *map(str, arguments)],
        cwd=cwd,
        env=environment(env),
        input=input.encode() if isinstance(input, str) else input,
        capture_output=True,
        timeout=timeout,
    )
    return Outcome(done.returncode, done.stdout.decode(), done.stderr.decode())


@contextmanager
def reserved_port() -> Iterator[int]:
    """A port that refuses connections until a service listens on it, and that no other test is given."""
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claim.bind(("127.0.0.1", 0))
        yield claim.getsockname()[1]
