"""What a hit costs, beside nginx and Varnish."""

from collections.abc import Sequence

from cellcache.sizes import format_size
from cellcache_loadgen.benchmarks.hits import Entry
from cellcache_loadgen.benchmarks.peers import wrk
from cellcache_loadgen.benchmarks.peers.process import load_note
from cellcache_loadgen.benchmarks.serve import catalogue, hot
from cellcache_loadgen.findings import (
    Chart,
    Column,
    Findings,
    RunSettings,
    Series,
    Table,
    Value,
    require_package,
    require_program,
)


def run(settings: RunSettings) -> Findings:
    """Processor time a hit over a catalogue, then the highest rates on hot objects."""
    for program, package in (("wrk", None), ("nginx", None), ("varnishd", "varnish"), ("openssl", None)):
        require_program(program, package)
    require_package("psutil", "cellcache[bench]")
    seconds = 3 if settings.full else 1
    outcomes = list(catalogue.measure(settings, seconds))
    entries, idle_bytes, peer_share = hot.measure(settings, seconds)

    # Of a server's variants the fastest comes last, and so is the one that counts.
    best = {(entry.case, entry.server): entry for entry in sorted(entries, key=lambda entry: entry.rate)}
    ratios = {f"{each.ours.case}_cpu_vs_nginx": each.nginx.cost / each.ours.cost for each in outcomes} | {
        f"{case}_vs_{server}": best[case, hot.OURS].rate / entry.rate
        for (case, server), entry in sorted(best.items())
        if server != hot.OURS
    }
    redirects = best["redirect", hot.OURS].rate

    def times(setup: str) -> str:
        return " and ".join(f"{1 / ratios[f'{setup}_{name}_cpu_vs_nginx']:.2f}" for name in catalogue.OBJECTS)

    sizes = [size for size, _ in catalogue.OBJECTS.values()]
    divisor = catalogue.QUICK_DIVISOR if settings.quick else 1
    counts = " and ".join(f"{count // divisor:,}" for _, count in catalogue.OBJECTS.values())
    return Findings(
        title="Serving, beside nginx and Varnish",
        summary=f"For objects of {' and '.join(map(format_size, sizes))}, a hit on one cell takes "
        f"{times('one_cell')} times nginx's processor time. On three cells it takes {times('three_cells')} "
        f"times that of nginx behind one more nginx, or {times('three_cells_no_copies')} without local "
        f"copies. The controller makes {redirects:,.0f} redirects a second. An idle cell takes "
        f"{format_size(idle_bytes)}.",
        ratios=ratios,
        figures={
            "redirects_per_second": round(redirects),
            "idle_cell_bytes": idle_bytes,
            "coded_share_from_peers": peer_share,
        },
        tables=[_rates(entries), costs(outcomes)],
        charts=[_chart(outcomes, sizes)],
        notes=[
            f"wrk with {wrk.CONNECTIONS} connections; the median of {len(entries[0].rates)} × {seconds} s "
            "(longer for a slow server), "
            "in alternating order. All servers share one processor, and wrk has another. Processor time is "
            "counted until the servers are at rest again.",
            f"The catalogues have {counts} objects, in the page cache, and are read at random. A cell's "
            f"memory tier is {format_size(catalogue.MEMORY_TIER // divisor)}. A pool is first read through "
            "each of its cells until what it stores stops changing, and is then entered at all at once.",
            "Without local copies (--no-copies) a pool is as one with no room for them: every read of a "
            "protected block crosses cells.",
            "nginx has one worker, no access log and open files cached; the better of its two sendfile "
            "settings counts. With TLS, the hop between cells and that between the two nginx use TLS too.",
            f"Coded reads take {hot.CODED_OBJECTS} objects in turn from one cell of {hot.CELLS}, with copies "
            "off. Where wrk itself is the limit, rates draw together; processor time still differs.",
            load_note(),
        ],
    )


def costs(outcomes: Sequence[catalogue.Outcome]) -> Table:
    """The catalogue's figures."""
    columns: list[Column | str] = [
        *("Set-up", Column("Object", "bytes"), "Cells", "Least", "Most", "nginx", Column("÷ nginx", "ratio")),
        *("Controller", Column("From peers", "share"), "Misses"),
    ]
    rows: list[tuple[Value, ...]] = [
        (
            each.setup.title,
            each.size,
            *map(round, (each.ours.cost, min(each.ours.costs), max(each.ours.costs), each.nginx.cost)),
            each.ours.cost / each.nginx.cost,
            round(each.controller_cost),
            each.peer_share,
            each.misses,
        )
        for each in outcomes
    ]
    return Table("Processor time a hit over a catalogue, in µs", columns, rows)


def _rates(entries: Sequence[Entry]) -> Table:
    rows: list[tuple[Value, ...]] = [
        (
            hot.TITLES[entry.case],
            ", ".join(filter(None, [entry.server, entry.variant])),
            *map(round, (entry.rate, min(entry.rates), max(entry.rates), entry.cost)),
        )
        for entry in entries
    ]
    return Table("Requests a second", ["Case", "Server", "Median", "Least", "Most", "CPU µs a request"], rows)


def _chart(outcomes: Sequence[catalogue.Outcome], sizes: Sequence[int]) -> Chart:
    series = [
        Series(
            format_size(size),
            [each.setup.title for each in outcomes if each.size == size],
            [each.ours.cost / each.nginx.cost for each in outcomes if each.size == size],
        )
        for size in sizes
    ]
    return Chart("Processor time a hit, over nginx's", "", "Ratio", series, kind="bars", y_unit="ratio")
