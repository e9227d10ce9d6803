"""The highest rates: hits on one hot object, coded reads from a wide stripe, and redirects."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import httpx

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.hits import Entry, read_all, take_turns
from cellcache_loadgen.benchmarks.peers import nginx, varnish, wrk
from cellcache_loadgen.benchmarks.peers.process import on_processor, resident_bytes
from cellcache_loadgen.benchmarks.serve.pools import totals, warm
from cellcache_loadgen.findings import RunSettings
from cellcache_loadgen.launch import launch

CELLS = 9
CODED_OBJECTS = 2 * wrk.CONNECTIONS
"""More than are ever in flight, since reads of one block at one time could be merged into one."""
VIEWERS = 5000
OURS = "cellcache"
TITLES = {
    "local_1mib": "Local hit, 1 MiB",
    "local_16kib": "Local hit, 16 KiB",
    "coded_1mib": "Coded read, 1 MiB",
    "redirect": "Redirect",
}


class Outcome(NamedTuple):
    entries: list[Entry]
    idle_bytes: int
    """A cell's memory before its first request."""
    peer_share: float
    """Of coded reads: bytes between cells for each byte served."""


def measure(settings: RunSettings, seconds: int) -> Outcome:
    """Start every server, fill its cache, and measure them in turn, round after round."""
    settings.progress("Hot objects and redirects")
    with ExitStack() as stack:
        with on_processor("server"):
            single = stack.enter_context(launch(cells=1, capacity="256MiB"))
            pool = stack.enter_context(launch(cells=CELLS, capacity="256MiB", copies=False))
            entries = stack.enter_context(_entries(single, pool))
        idle_bytes = resident_bytes(single["cells"][0]["pid"])
        for entry in entries:
            if entry.case == "redirect":
                _check_redirect(entry.urls[0] + entry.paths[0])
            elif entry.server == OURS:
                warm(pool if entry.case == "coded_1mib" else single, entry.urls, entry.paths)
            else:
                read_all(entry.urls, entry.paths)
        before = totals(pool)
        take_turns(entries, settings.seed_range(5 if settings.full else 3), seconds)
        grown = totals(pool) - before
    return Outcome(entries, idle_bytes, grown["peer_bytes"] / grown["served_bytes"])


@contextmanager
def _entries(single: dict[str, Any], pool: dict[str, Any]) -> Iterator[list[Entry]]:
    """Start the peers, and pair each case with each server."""
    origin, [cell], controller = single["origin"]["url"], single["cells"], pool["controller"]
    coded = [synthetic.path_for(f"coded-{number}", MIB) for number in range(CODED_OBJECTS)]
    watched = [f"/watch/video-{number * 7 % 500}.mp4?user=viewer-{number}" for number in range(VIEWERS)]
    with (
        tempfile.TemporaryDirectory(prefix="cellcache-") as scratch,
        nginx.cache(Path(scratch, "sending"), origin) as sending,
        nginx.cache(Path(scratch, "copying"), origin, sendfile=False) as copying,
        nginx.proxy(Path(scratch, "proxy"), sending.url) as proxy,
        varnish.cache(Path(scratch, "varnish"), origin) as in_memory,
    ):
        entries = []
        for case, size in (("local_1mib", MIB), ("local_16kib", 16 * KIB)):
            paths = [synthetic.path_for("local", size)]
            entries += [
                Entry(case, OURS, [cell["url"]], paths, [cell["pid"]]),
                Entry(case, "nginx", [sending.url], paths, [sending.pid], "sendfile on"),
                Entry(case, "nginx", [copying.url], paths, [copying.pid], "sendfile off"),
                Entry(case, "varnish", [in_memory.url], paths, [in_memory.pid]),
            ]
        members, both = [member["pid"] for member in pool["cells"]], [proxy.pid, sending.pid]
        yield [
            *entries,
            Entry("coded_1mib", OURS, [pool["cells"][0]["url"]], coded, members, f"{CELLS} cells", True),
            Entry("coded_1mib", "nginx", [proxy.url], coded, both, "through one more nginx", True),
            Entry("redirect", OURS, [controller["url"]], watched, [controller["pid"]], in_turn=True),
        ]


def _check_redirect(url: str) -> None:
    if not (response := httpx.get(url, trust_env=False, timeout=60)).is_redirect:
        raise CellcacheError(f"the controller answered {response.status_code} instead of redirecting")
