"""Ways for a pool's parts to fail halfway. Each is set up on a running pool, and returns what sets it off."""

import os
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx
import psutil

from cellcache_loadgen.benchmarks.peers import slow_link
from cellcache_loadgen.benchmarks.peers.process import wait_for
from cellcache_loadgen.findings import MissingPeer
from cellcache_loadgen.launch import start_service

Pool = dict[str, Any]
Trigger = Callable[[], None]


def restart_in_turn(pool: Pool, stack: ExitStack) -> Trigger:
    """SIGTERM and a new start for each cell, and then for the controller."""

    def trigger() -> None:
        for service in [*pool["cells"], pool["controller"]]:
            _restart(pool, service, stack)

    return trigger


def stall_a_disk(pool: Pool, stack: ExitStack) -> Trigger:
    return lambda: stall_disk(Path(pool["cells"][0]["state_dir"]))


def stall_disk(state_dir: Path) -> None:
    """Make every read and write of a piece block, by putting a FIFO in the place of its file."""
    pieces = state_dir / "pieces"
    for path in [pieces / "unfinished", *pieces.glob("*/*")]:
        os.mkfifo(state_dir / "fifo")
        (state_dir / "fifo").replace(path)


def cut_calls_to_a_cell(pool: Pool, stack: ExitStack) -> Trigger:
    """Its peers and the controller call it through a link, which is cut. Its own calls still get out."""
    link = stack.enter_context(slow_link.running(pool["cells"][0]["url"]))
    _restart(pool, pool["cells"][0], stack, ("--peer-url", link.url))
    return lambda: setattr(link, "cut", True)


def step_a_clock(seconds: int) -> Callable[[Pool, ExitStack], Trigger]:
    def prepare(pool: Pool, stack: ExitStack) -> Trigger:
        setting = Path(pool["cells"][0]["state_dir"]).with_name("clock")
        _restart(pool, pool["cells"][0], stack, variables=fake_clock(setting))
        return lambda: set_clock(setting, seconds)

    return prepare


def fake_clock(setting: Path) -> dict[str, str]:
    """The variables under which a process's wall clock follows `set_clock`, within a second."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        raise MissingPeer("libfaketime is not installed; on Debian, run `apt install libfaketime`")
    set_clock(setting, 0)
    return {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(setting),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }


def set_clock(setting: Path, seconds_ahead: int) -> None:
    setting.with_suffix(".next").write_text(f"{seconds_ahead:+}\n")
    setting.with_suffix(".next").replace(setting)


def _restart(
    pool: Pool,
    service: dict[str, Any],
    stack: ExitStack,
    flags: tuple[str, ...] = (),
    variables: Mapping[str, str] | None = None,
) -> None:
    """Stop a service as an init system would, start it, and wait until the controller has all cells live."""
    with suppress(psutil.NoSuchProcess):
        old = psutil.Process(service["pid"])
        old.send_signal(signal.SIGTERM)
        wait_for(lambda: old.status() == psutil.STATUS_ZOMBIE, "a service to stop")
    assignments = [f"{name}={value}" for name, value in (variables or {}).items()]
    process = start_service(service | {"command": ["env", *assignments, *service["command"], *flags]})
    stack.callback(process.wait)
    stack.callback(process.kill)
    with httpx.Client(trust_env=False, timeout=60) as client:

        def is_back() -> bool:
            time.sleep(0.2)
            with suppress(httpx.TransportError):
                health = client.get(f"{pool['controller']['url']}/health").json()
                return bool(health["settled"] and health["live_cells"] == len(pool["cells"]))
            return False

        wait_for(is_back, "a service to be back")
