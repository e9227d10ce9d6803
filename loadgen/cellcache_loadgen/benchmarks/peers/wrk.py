"""Requests a second, as wrk measures them."""

import re
import subprocess
import tempfile
from collections.abc import Sequence

from cellcache.errors import CellcacheError
from cellcache_loadgen.benchmarks.peers.process import on_processor
from cellcache_loadgen.findings import require_program

CONNECTIONS = 32

_IN_TURN = """
local requests, turn = {{}}, 0
function init() for i, path in ipairs({{ {paths} }}) do requests[i] = wrk.format("GET", path) end end
function request() turn = turn % #requests + 1; return requests[turn] end
"""


class NoAnswer(CellcacheError):
    """A run that ended before its first response."""


def measure(url: str, seconds: int, connections: int = CONNECTIONS, paths: Sequence[str] = ()) -> float:
    """The rate of one wrk thread on the client's processor. A run with failed requests has no rate.

    With `paths`, they are asked of the URL's server in turn.
    """
    command = [require_program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script, on_processor("client"):
        if paths:
            print(_IN_TURN.format(paths=", ".join(f"[[{path}]]" for path in paths)), file=script, flush=True)
            command += ["-s", script.name]
        run = subprocess.run([*command, url], capture_output=True, text=True, check=False)
    rate = re.search(r"Requests/sec:\s*([\d.]+)", run.stdout)
    failures = re.search(r"Non-2xx or 3xx responses.*|Socket errors.*", run.stdout)
    if rate is None or failures:
        cause = failures[0] if failures else " ".join(run.stderr.split())
        raise CellcacheError(f"wrk could not measure {url}: {cause}")
    if not float(rate[1]):
        raise NoAnswer(f"{url} answered no request in {seconds} s; try again on a quieter machine")
    return float(rate[1])
