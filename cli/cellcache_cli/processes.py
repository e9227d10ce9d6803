"""The services that `up` runs, each a process with a configuration file and a log."""

import json
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from setproctitle import setproctitle

from cellcache_cli.flags import Given
from cellcache_cli.loading import load_module
from cellcache_cli.main import main
from cellcache_loadgen.launch import CELLCACHE

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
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
    process: BaseProcess | None = field(default=None, init=False)

    @property
    def config(self) -> Path:
        return self.folder / f"{self.name}.toml"

    @property
    def log(self) -> Path:
        return self.folder / f"{self.name}.log"

    @property
    def arguments(self) -> list[str]:
        return ["serve", self.kind, "--config", str(self.config)]

    def describe(self) -> dict[str, Any]:
        """Its entry in the ready file, which is enough to start it again."""
        return {
            "url": self.url,
            "pid": self.process.pid if self.process else None,
            "command": [*CELLCACHE, *self.arguments],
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
        forks = _may_fork()
        if forks and self.kind != "controller":  # its packages would weigh on every cell
            load_module(f"cellcache_services.{self.kind}.app")
        context = multiprocessing.get_context("fork") if forks else multiprocessing.get_context("spawn")
        self.process = context.Process(target=_serve, args=(self.arguments, self.log), name=self.name)
        # A signal between the fork and the child's own handlers would run ours there.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def ending(self) -> str | None:
        """How it ended, or None while it runs."""
        status = self.process.exitcode if self.process else None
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
    processes = [service.process for service in services if service.process and service.process.is_alive()]
    for process in processes:
        assert process.pid
        os.kill(process.pid, signal.SIGTERM)
        os.kill(process.pid, signal.SIGINT)  # A cell need not wait for viewers: they have nowhere to move.
        os.kill(process.pid, signal.SIGCONT)  # A paused process would not notice.
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        process.join(max(0, deadline - time.monotonic()))
        process.kill()
        process.join()


def _may_fork() -> bool:
    """Forked services share one import of the code, which is most of a start.

    A fork is not safe on macOS, nor once polars has read a file: the child would wait for its threads.
    """
    return sys.platform == "linux" and "polars" not in sys.modules


def _serve(arguments: list[str], log: Path) -> None:
    """A service's whole life, in its own process."""
    setproctitle(" ".join([*CELLCACHE, *arguments]))  # `ps` and `replay --fault` know a service by this
    os.setsid()  # Ctrl-C then reaches only `up`, which stops things in order.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    with open(os.devnull, "rb") as nothing, log.open("ab") as file:
        for descriptor, stream in enumerate((nothing, file, file)):
            os.dup2(stream.fileno(), descriptor)
    # Its file holds all its settings; a variable meant for `up` would override them.
    for name in [name for name in os.environ if name.startswith("CELLCACHE_")]:
        del os.environ[name]
    main(arguments)


def write_private(path: Path, text: str) -> None:
    """Write a file that appears whole and that only its owner can read."""
    draft = path.with_name(f".{path.name}.new")
    with open(draft, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
    draft.replace(path)
