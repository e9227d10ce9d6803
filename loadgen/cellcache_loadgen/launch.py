"""Running `cellcache up` for the length of a `with` block: for the demo, benchmarks and tests."""

import fcntl
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cellcache.errors import CellcacheError

__all__ = ["LaunchError", "launch", "start_service"]

CELLCACHE = (sys.executable, "-m", "cellcache_cli")


class LaunchError(CellcacheError):
    """`cellcache up` ended before it was ready."""


@contextmanager
def launch(*arguments: str, **options: object) -> Iterator[dict[str, Any]]:
    """Start `up`, yield its ready file's contents, and stop it.

    `cells=3` stands for `--cells 3`. Ports are free ones, and state is temporary unless `state_dir` is given.
    """
    with tempfile.TemporaryDirectory(prefix="cellcache-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        ready_file, log = folder / "ready.json", folder / "up.log"
        options = {"port": 0, "state_dir": folder / "state"} | options
        options |= {"ready_file": ready_file, "lifeline": folder / "lifeline"}
        with (folder / "lifeline").open("w") as lifeline:
            fcntl.flock(lifeline, fcntl.LOCK_EX)
            process = start_service(
                {"command": [*CELLCACHE, "up", *as_flags(options), *arguments], "log": log}
            )
            try:
                while not ready_file.exists():
                    if process.poll() is not None:
                        last_line = "".join(log.read_text(errors="replace").splitlines()[-1:])
                        raise LaunchError(last_line.removeprefix("cellcache: ") or "`cellcache up` was ended")
                    time.sleep(0.05)
                yield json.loads(ready_file.read_text())
            finally:
                process.terminate()
                process.wait()


def start_service(service: Mapping[str, Any]) -> subprocess.Popen[bytes]:
    """Start a service from its entry in a ready file. It ends, at the latest, when its `up` does."""
    # Its command holds all its settings; a variable meant for the caller would override them.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("CELLCACHE_")}
    with open(service["log"], "ab") as log:
        # In a session of its own, Ctrl-C reaches only the caller, which can then stop things in order.
        return subprocess.Popen(
            service["command"],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,
        )


def as_flags(options: Mapping[str, object]) -> list[str]:
    """Keyword arguments as a command line. None leaves an option out."""
    flags = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, Mapping):
            flags += [f"--{flag}={key}={item}" for key, item in value.items()]
        elif isinstance(value, list | tuple):
            flags += [f"--{flag}={item}" for item in value]
        elif value is not None:
            flags.append(f"--{flag}={value}")
    return flags
