"""Requests a second, as wrk measures them."""

import re
import subprocess

from cellcache.errors import CellcacheError
from cellcache_loadgen.benchmarks.peers.process import on_processor
from cellcache_loadgen.findings import require_program

CONNECTIONS = 32


def measure(url: str, seconds: int, connections: int = CONNECTIONS, script: str | None = None) -> float:
    """The rate of one wrk thread on the client's processor. A run with failed requests has no rate.

    `script` is the path of a Lua file that makes the requests.
    """
    command = [require_program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
    with on_processor("client"):
        run = subprocess.run(
            [*command, *(["-s", script] if script else []), url], capture_output=True, text=True, check=False
        )
    rate = re.search(r"Requests/sec:\s*([\d.]+)", run.stdout)
    failures = re.search(r"Non-2xx or 3xx responses.*|Socket errors.*", run.stdout)
    if rate is None or failures or float(rate[1]) == 0:
        cause = failures[0] if failures else " ".join(run.stderr.split()) or "no request was answered"
        raise CellcacheError(f"wrk could not measure {url}: {cause}")
    return float(rate[1])
