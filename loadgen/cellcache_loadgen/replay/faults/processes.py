"""Faults in the processes that a ready file lists, each checked to be that service before it is signalled."""

import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cellcache_loadgen.launch import start_service
from cellcache_loadgen.replay.addresses import read_ready_file
from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.faults.fault import Fault

_SIGNALS = {"kill": signal.SIGKILL, "pause": signal.SIGSTOP, "resume": signal.SIGCONT}
_SERVE = ["-m", "cellcache_cli", "serve"]
_DYING_SECONDS = 10


class Processes:
    """The services of one `cellcache up`."""

    def __init__(self, ready_file: Path, url: str) -> None:
        self._path = ready_file
        self._ready = read_ready_file(ready_file)
        entries = {name: self._ready.get(name) for name in ("controller", "origin")}
        entries |= {cell.get("id"): cell for cell in self._ready.get("cells", ())}
        self._entries = {name: entry for name, entry in entries.items() if entry and entry.get("pid")}
        self._writing = threading.Lock()
        urls = {entry.get("url") for entry in self._entries.values()}
        if not urls & {url, url.replace("//localhost", "//127.0.0.1")}:
            raise ReplayError(
                f"--fault: {ready_file} is not the ready file of {url}; leave out one of the two"
            )

    @property
    def names(self) -> Collection[str]:
        return self._entries.keys()

    def check(self, fault: Fault) -> None:
        if fault.kind == "partition":
            raise ReplayError(
                "--fault: the processes of `up` share one network, so none can be partitioned;"
                f" use pause:{fault.service}, or run under Compose"
            )
        entry = self._entries[fault.service]
        if entry.get("command", [])[1:4] != _SERVE or not (fault.kind == "restart" or _runs(entry)):
            raise ReplayError(
                f"--fault: process {entry['pid']} is not {fault.service}, or has ended;"
                f" {self._path} is out of date"
            )

    def act(self, act: str, service: str) -> None:
        entry = self._entries[service]
        try:
            if act == "restart":
                self._restart(entry)
            elif _runs(entry):
                os.kill(entry["pid"], _SIGNALS[act])
            else:
                raise ReplayError("it is not running")
        except OSError as error:
            raise ReplayError(error.strerror or str(error)) from None

    def _restart(self, entry: dict[str, Any]) -> None:
        if _runs(entry):
            os.kill(entry["pid"], signal.SIGKILL)
        deadline = time.monotonic() + _DYING_SECONDS
        while _runs(entry) and time.monotonic() < deadline:
            time.sleep(0.01)
        process = start_service(entry)
        threading.Thread(target=process.wait, daemon=True).start()  # or it would linger as a zombie
        with self._writing:
            entry["pid"] = process.pid
            # The file holds the token, and a temporary file is private from the start.
            with tempfile.NamedTemporaryFile("w", dir=self._path.parent, delete=False) as draft:
                json.dump(self._ready, draft, indent=2)
            os.replace(draft.name, self._path)


def _runs(entry: dict[str, Any]) -> bool:
    """Process ids are used again, so an id alone proves nothing."""
    pid = int(entry["pid"])
    if Path("/proc/self").exists():
        try:
            command = os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes()).replace("\0", " ")
        except OSError:
            return False
    else:
        command = subprocess.run(
            ["ps", "-ww", "-o", "command=", "-p", str(pid)], capture_output=True
        ).stdout.decode()
    return command.strip().endswith(" ".join(entry["command"][1:]))
