"""Load from wrk."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from cellcache.errors import CellcacheError
from cellcache_loadgen.benchmarks.peers.process import on_processor
from cellcache_loadgen.findings import require_program

CONNECTIONS = 32
_LONGEST_SECONDS = 16
_seeds = count(1)

_SCRIPT = """
local requests, turn = {{}}, 0
function init(arguments)
    math.randomseed(tonumber(arguments[1]))
    for i, path in ipairs({{ {paths} }}) do requests[i] = wrk.format("GET", path) end
end
function request() turn = {turn}; return requests[turn] end
"""


class Load(NamedTuple):
    """What was answered in one run."""

    requests: int
    rate: float
    """Requests a second."""


def load(urls: Sequence[str], paths: Sequence[str], seconds: int, in_turn: bool = False) -> Load:
    """Ask these servers at once for the paths, at random or in turn, from the client's processor.

    They share `CONNECTIONS`. A failed request is an error. On a busy machine, a run that ends before its
    first response is repeated for longer.
    """
    command = [require_program("wrk"), "-t1", f"-c{round(CONNECTIONS / len(urls))}", f"-d{seconds}s"]
    turn = "turn % #requests + 1" if in_turn else "math.random(#requests)"
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script, on_processor("client"):
        script.write(_SCRIPT.format(paths=", ".join(f"[[{path}]]" for path in paths), turn=turn))
        script.flush()
        command += ["--timeout", "30s", *(["-s", script.name] if len(paths) > 1 else [])]
        processes = [
            subprocess.Popen(
                [*command, url + paths[0], "--", str(next(_seeds))],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            for url in urls
        ]
        outputs = [process.communicate()[0] for process in processes]
    loads = [_read(url, output) for url, output in zip(urls, outputs, strict=True)]
    if all(each.requests for each in loads):
        return Load(sum(each.requests for each in loads), sum(each.rate for each in loads))
    if seconds >= _LONGEST_SECONDS:
        raise CellcacheError(f"{urls[0]} answered no request in {seconds} s; try again on a quieter machine")
    return load(urls, paths, 4 * seconds, in_turn)


def _read(url: str, output: str) -> Load:
    counts = re.search(r"(\d+) requests in.*Requests/sec:\s*([\d.]+)", output, re.DOTALL)
    failures = re.search(r"Non-2xx or 3xx responses.*|Socket errors.*", output)
    if counts is None or failures:
        cause = failures[0] if failures else " ".join(output.split())
        raise CellcacheError(f"wrk could not measure {url}: {cause}")
    return Load(int(counts[1]), float(counts[2]))
