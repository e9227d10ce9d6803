"""The services that `up` runs, each a process with a configuration file and a log."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cellcache_cli.flags import Given
from cellcache_loadgen.launch import start_service

_STOP_SECONDS = 8


@dataclass
class Service:
    """One `cellcache serve`."""

    name: str
    kind: str
    url: str
    settings: Given
    folder: Path
    """Where its configuration and log are kept."""
    process: subprocess.Popen[bytes] | None = field(default=None, init=False)

    @property
    def config(self) -> Path:
        return self.folder / f"{self.name}.toml"

    @property
    def log(self) -> Path:
        return self.folder / f"{self.name}.log"

    def describe(self) -> dict[str, Any]:
        """Its entry in the ready file, which is enough to start it again."""
        return {
            "url": self.url,
            "pid": self.process.pid if self.process else None,
            "command": [
                sys.executable,
                "-m",
                "cellcache_cli",
                "serve",
                self.kind,
                "--config",
                str(self.config),
            ],
            "log": str(self.log),
        }

    def start(self) -> None:
        """Settings go in a private file, since a command line would show secrets to every user."""
        # JSON's strings, numbers, truth values and arrays are also TOML's.
        lines = [
            f"{name} = {json.dumps(value, default=str, ensure_ascii=False)}\n"
            for name, value in self.settings.items()
            if value is not None
        ]
        write_private(self.config, "".join(lines))
        if self.log.exists():
            self.log.replace(self.log.with_suffix(".log.1"))
        self.process = start_service(self.describe())

    def ending(self) -> str | None:
        """How it ended, or None while it runs."""
        status = self.process.poll() if self.process else None
        if status is None:
            return None
        if status < 0:
            return f"{self.name} was ended by {signal.Signals(-status).name}"
        last_line = "".join(self.log.read_text(errors="replace").splitlines()[-1:])
        if last_line.startswith("cellcache: "):
            return f"{self.name}: {last_line.removeprefix('cellcache: ')}"
        return f"{self.name} failed: {last_line} (see {self.log})" if status else f"{self.name} has stopped"


def stop(services: Iterable[Service]) -> None:
    """Ask services to stop, wait for them, and kill those that take too long."""
    processes = [service.process for service in services if service.process]
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)  # A paused process would not notice.
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        try:
            process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def write_private(path: Path, text: str) -> None:
    """Write a file that appears whole and that only its owner can read."""
    draft = path.with_name(f".{path.name}.new")
    with open(draft, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
    draft.replace(path)
