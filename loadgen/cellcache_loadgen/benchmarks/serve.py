"""Hits, coded reads and redirects a second, beside nginx and Varnish."""

import statistics
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx

from cellcache import synthetic
from cellcache.errors import CellcacheError
from cellcache.sizes import KIB, MIB, format_size
from cellcache_loadgen.benchmarks.peers import nginx, varnish, wrk
from cellcache_loadgen.benchmarks.peers.process import cpu_seconds, on_processor, resident_bytes, wait_for
from cellcache_loadgen.findings import (
    Chart,
    Findings,
    RunSettings,
    Series,
    Table,
    Value,
    require_package,
    require_program,
)
from cellcache_loadgen.launch import launch

CELLS = 9
CODED_OBJECTS = 2 * wrk.CONNECTIONS
"""More than are ever in flight, since reads of one block at one time would be merged into one."""
VIEWERS = 5000
_LONGEST_SECONDS = 16
"""On a busy machine a round is stretched, up to this, until it has an answer."""
OURS = "cellcache"
TITLES = {
    "local_1mib": "Local hit, 1 MiB",
    "local_16kib": "Local hit, 16 KiB",
    "coded_1mib": "Coded read, 1 MiB",
    "redirect": "Redirect",
}


@dataclass
class Entry:
    """One way of serving one case, and what each round measured."""

    case: str
    server: str
    url: str
    paths: Sequence[str]
    pids: Sequence[int]
    variant: str = ""
    rates: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    """Microseconds of the servers' processor time for a request."""

    @property
    def rate(self) -> float:
        return statistics.median(self.rates)

    def measure(self, seconds: int) -> None:
        before = cpu_seconds(self.pids)
        try:
            rate = wrk.measure(self.url + self.paths[0], seconds, paths=self.paths if self.paths[1:] else ())
        except wrk.NoAnswer:
            if seconds >= _LONGEST_SECONDS:
                raise
            self.measure(4 * seconds)
            return
        self.rates.append(rate)
        self.costs.append((cpu_seconds(self.pids) - before) / (rate * seconds) * 1e6)


def run(settings: RunSettings) -> Findings:
    """Start every server, fill its cache, and measure them in turn, round after round."""
    for program, package in (("wrk", "wrk"), ("nginx", "nginx"), ("varnishd", "varnish")):
        require_program(program, package)
    require_package("psutil", "cellcache[bench]")
    seconds = 3 if settings.full else 1
    with ExitStack() as stack:
        settings.progress("Starting cells, nginx and Varnish")
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=60))
        with on_processor("server"):
            single = stack.enter_context(launch(cells=1, capacity="256MiB"))
            pool = stack.enter_context(launch(cells=CELLS, capacity="256MiB", copies=False))
            entries = stack.enter_context(_entries(single, pool))
        idle_bytes = resident_bytes(single["cells"][0]["pid"])
        for entry in entries:
            _fill(client, entry)
        before = _pool_totals(client, pool)
        for number in settings.seed_range(5):
            settings.progress(f"Round {number + 1}")
            for entry in reversed(entries) if number % 2 else entries:
                entry.measure(seconds)
        after = _pool_totals(client, pool)
    grown = {name: after[name] - before[name] for name in after}
    return _findings(entries, seconds, idle_bytes, grown["peer_bytes"] / grown["served_bytes"])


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
                Entry(case, OURS, cell["url"], paths, [cell["pid"]]),
                Entry(case, "nginx", sending.url, paths, [sending.pid], "sendfile on"),
                Entry(case, "nginx", copying.url, paths, [copying.pid], "sendfile off"),
                Entry(case, "varnish", in_memory.url, paths, [in_memory.pid]),
            ]
        members = [member["pid"] for member in pool["cells"]]
        yield [
            *entries,
            Entry("coded_1mib", OURS, pool["cells"][0]["url"], coded, members, f"{CELLS} cells"),
            Entry(
                "coded_1mib", "nginx", proxy.url, coded, [proxy.pid, sending.pid], "through one more nginx"
            ),
            Entry("redirect", OURS, controller["url"], watched, [controller["pid"]]),
        ]


def _fill(client: httpx.Client, entry: Entry) -> None:
    """Ask until the server answers in the way that the case is about, and check the bytes that it sends."""
    if entry.case == "redirect":
        if not (response := client.get(entry.url + entry.paths[0])).is_redirect:
            raise CellcacheError(f"the controller answered {response.status_code} instead of redirecting")
        return
    detail = f"detail={entry.case.partition('_')[0]}"

    def is_ready(path: str) -> bool:
        response = client.get(entry.url + path)
        if response.status_code != 200:
            raise CellcacheError(f"{entry.server} answered {response.status_code}: {response.text[:200]}")
        name, size = synthetic.parse(path) or ("", 0)
        if response.content != synthetic.content(name, size, 0, size):
            raise CellcacheError(f"{entry.server} sent wrong bytes for {path}")
        return entry.server != OURS or detail in response.headers["cache-status"]

    wait_for(lambda: all([is_ready(path) for path in entry.paths]), f"{entry.server} to answer with {detail}")  # noqa: C419


def _pool_totals(client: httpx.Client, pool: dict[str, Any]) -> dict[str, int]:
    return dict(client.get(pool["controller"]["url"] + "/v1/stats?fresh=true").json()["totals"])


def _findings(entries: list[Entry], seconds: int, idle_bytes: int, peer_share: float) -> Findings:
    # Of a server's variants the fastest comes last, and so is the one that counts.
    best = {(entry.case, entry.server): entry for entry in sorted(entries, key=lambda entry: entry.rate)}
    ratios = {
        f"{entry.case}_vs_{entry.server}": best[entry.case, OURS].rate / best[entry.case, entry.server].rate
        for entry in entries
        if entry.server != OURS
    }
    redirects = best["redirect", OURS].rate
    rows: list[tuple[Value, ...]] = [
        (
            TITLES[entry.case],
            ", ".join(filter(None, [entry.server, entry.variant])),
            *map(round, (entry.rate, min(entry.rates), max(entry.rates), statistics.median(entry.costs))),
        )
        for entry in entries
    ]
    series = []
    for peer in ("nginx", "varnish"):
        cases = [case for case in TITLES if (case, peer) in best]
        heights = [ratios[f"{case}_vs_{peer}"] for case in cases]
        series.append(Series(f"against {peer}", [TITLES[case] for case in cases], heights))
    return Findings(
        title="Serving, beside nginx and Varnish",
        summary=f"A cell serves local hits at {ratios['local_1mib_vs_nginx']:.2f} times nginx's rate for "
        f"1 MiB and {ratios['local_16kib_vs_nginx']:.2f} for 16 KiB, and coded reads at "
        f"{ratios['coded_1mib_vs_nginx']:.2f} of nginx through one more nginx. The controller makes "
        f"{redirects:,.0f} redirects a second. An idle cell takes {format_size(idle_bytes)}.",
        ratios=ratios,
        figures={
            "redirects_per_second": round(redirects),
            "idle_cell_bytes": idle_bytes,
            "coded_share_from_peers": peer_share,
        },
        tables=[
            Table(
                "Requests a second", ["Case", "Server", "Median", "Least", "Most", "CPU µs a request"], rows
            )
        ],
        charts=[Chart("cellcache's rate over its peer's", "", "Ratio", series, kind="bars", y_unit="ratio")],
        notes=[
            f"wrk with one thread and {wrk.CONNECTIONS} connections; {len(entries[0].rates)} × {seconds} s, "
            "in alternating order. All servers share one processor, and wrk has another.",
            "nginx has one worker, no access log and open files cached; the faster of its two settings "
            "counts. Varnish holds objects in memory.",
            f"Coded reads take {CODED_OBJECTS} objects in turn from one cell of {CELLS}, with copies off, "
            "so that each read gathers fragments anew.",
            "Where wrk itself is the limit, rates draw together; the processor time a request still differs.",
        ],
    )
