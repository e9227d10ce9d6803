"""Hits at random over a catalogue that is several times the memory tier."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from cellcache import synthetic
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.hits import Entry, read_all, take_turns
from cellcache_loadgen.benchmarks.peers import nginx, origin
from cellcache_loadgen.benchmarks.peers.certificate import Certificate, self_signed
from cellcache_loadgen.benchmarks.peers.process import cpu_seconds, on_processor
from cellcache_loadgen.benchmarks.serve.pools import totals, warm
from cellcache_loadgen.findings import RunSettings
from cellcache_loadgen.launch import launch

OBJECTS = {"3mib": (3 * MIB, 120), "96kib": (96 * KIB, 1500)}
"""Each catalogue's object size and count."""
MEMORY_TIER = 32 * MIB
QUICK_DIVISOR = 10


class Setup(NamedTuple):
    """A pool to measure. Several cells are compared with nginx behind one more nginx."""

    key: str
    title: str
    cells: int
    copies: bool = True
    tls: bool = False


SETUPS = (
    Setup("one_cell", "One cell", 1),
    Setup("three_cells", "Three cells, with local copies", 3),
    Setup("three_cells_no_copies", "Three cells, without local copies", 3, copies=False),
    Setup("one_cell_tls", "One cell, TLS", 1, tls=True),
    Setup("three_cells_no_copies_tls", "Three cells, without local copies, TLS", 3, copies=False, tls=True),
)


class Outcome(NamedTuple):
    """One catalogue on one set-up."""

    setup: Setup
    size: int
    ours: Entry
    nginx: Entry
    """At the cheaper of its settings."""
    peer_share: float
    """Bytes between cells for each byte served."""
    misses: int
    controller_cost: float
    """Microseconds for each request, which the cells report to it."""


def measure(settings: RunSettings, seconds: int, setups: Sequence[Setup] = SETUPS) -> Iterator[Outcome]:
    """Start, warm and measure one set-up after another, each beside its own nginx."""
    with tempfile.TemporaryDirectory(prefix="cellcache-") as name, origin.running(Path(name)) as source:
        for setup in setups:
            settings.progress(setup.title)
            with tempfile.TemporaryDirectory(dir=name) as scratch:
                yield from _measure(settings, seconds, setup, source.url, Path(scratch))


def _measure(settings: RunSettings, seconds: int, setup: Setup, source: str, scratch: Path) -> list[Outcome]:
    divisor = QUICK_DIVISOR if settings.quick else 1
    tls = self_signed(scratch) if setup.tls else None
    options = {"tls_cert": tls.chain, "tls_key": tls.key, "tls_ca": tls.chain} if tls else {}
    outcomes = []
    with ExitStack() as stack:
        with on_processor("server"):
            pool = stack.enter_context(
                launch(
                    cells=setup.cells,
                    copies=setup.copies,
                    capacity="2GiB",
                    memory=MEMORY_TIER // divisor,
                    origin=source,
                    **options,
                )
            )
            peers = _start_nginx(stack, scratch, source, setup.cells > 1, tls)
        urls, pids = ([cell[name] for cell in pool["cells"]] for name in ("url", "pid"))
        for name, (size, count) in OBJECTS.items():
            case = f"{setup.key}_{name}"
            paths = [synthetic.path_for(f"title-{number}", size) for number in range(count // divisor)]
            ours = Entry(case, "cellcache", urls, paths, pids)
            theirs = [Entry(case, "nginx", [url], paths, pids, variant) for variant, url, pids in peers]
            read_all([entry.urls[0] for entry in theirs], paths)
            warm(pool, urls, paths)
            before, controller = totals(pool), [pool["controller"]["pid"]]
            controller_seconds = -cpu_seconds(controller)
            take_turns([ours, *theirs], settings.seed_range(5 if settings.full else 3), seconds)
            controller_seconds += cpu_seconds(controller)
            grown = totals(pool) - before
            outcomes.append(
                Outcome(
                    setup,
                    size,
                    ours,
                    min(theirs, key=lambda entry: entry.cost),
                    grown["peer_bytes"] / grown["served_bytes"],
                    grown["misses"],
                    controller_seconds / ours.requests * 1e6,
                )
            )
    return outcomes


def _start_nginx(
    stack: ExitStack, scratch: Path, source: str, with_proxy: bool, tls: Certificate | None
) -> list[tuple[str, str, list[int]]]:
    """Each setting's name, URL and processes. Under TLS nginx has no use for `sendfile`."""
    peers = []
    for sendfile in (False,) if tls else (True, False):
        variant = "sendfile on" if sendfile else "sendfile off"
        servers = [stack.enter_context(nginx.cache(scratch / f"cache-{sendfile}", source, sendfile, tls=tls))]
        if with_proxy:
            front = nginx.proxy(scratch / f"proxy-{sendfile}", servers[0].url, tls)
            servers.append(stack.enter_context(front))
        peers.append((variant, servers[-1].url, [server.pid for server in servers]))
    return peers
