"""A replay's result as tables and charts, for the terminal and for a page."""

from cellcache.sizes import format_size
from cellcache_loadgen.findings import Chart, Column, Findings, Headline, Series, Table, Value
from cellcache_loadgen.result import Result


def findings_of(result: Result) -> Findings:
    """The three costs, and GDR, latency and errors over time with the faults marked."""
    details, latency = result.details, result.latency_ms or {}
    return Findings(
        title="Replay, interrupted" if details["interrupted"] else "Replay",
        summary=_summary(result),
        headlines=[
            Headline("Requests", result.requests),
            Headline("Errors", result.errors),
            Headline("Needed the origin (GDR)", result.gdr, "share"),
            Headline("p99, ms", latency.get("p99")),
        ],
        tables=_tables(result),
        charts=_charts(result),
        notes=details["warnings"],
    )


def _summary(result: Result) -> str:
    details = result.details
    text = f"{result.requests:,} requests in {details['seconds']:.1f} s, with {result.errors or 'no'} errors."
    if result.hits is not None and result.requests:
        text += f" {result.hits / result.requests:.1%} were served without content from the origin."
    return text


def _tables(result: Result) -> list[Table]:
    details, latency = result.details, result.latency_ms or {}
    counted = _size(details["origin_counter_bytes"])
    checked = {True: ", as the origin counts too", False: f", but the origin counts {counted}", None: ""}
    verified = ", ".join(f"{count:,} {how}" for how, count in details["verified"].items() if count)
    figures: list[tuple[str, Value]] = [
        ("Needed the origin (GDR)", "unknown" if result.gdr is None else f"{result.gdr:.1%}"),
        ("Served", _size(result.served_bytes)),
        ("From the origin", _size(result.origin_bytes) + checked[details["origin_bytes_agree"]]),
        ("Between cells", _size(result.peer_bytes)),
        ("Busiest cell ÷ mean", f"{result.load_imbalance:.2f}"),
        (
            "Latency p50, p99, max",
            ", ".join(f"{latency[name]:,.1f}" for name in ("p50", "p99", "max")) + " ms",
        ),
        ("Requests a second", f"{details['rate']:,.0f}"),
        ("Bodies verified", verified or "none"),
    ]
    tables = [Table("Result", ["Measure", "Value"], figures)]
    if result.errors:
        kinds = [
            (kind, count, details["error_examples"][kind])
            for kind, count in details["errors_by_kind"].items()
        ]
        tables.append(Table("Errors", ["Kind", "Requests", "For example"], kinds))
        tables.append(
            Table("Errors by server", ["Server", "Requests"], list(details["errors_by_server"].items()))
        )
    if details["faults"]:
        acts = [(act["act"], act["service"], act["time"]) for act in details["faults"]]
        tables.append(Table("Faults", ["Act", "Service", Column("At second")], acts))
    return tables


def _charts(result: Result) -> list[Chart]:
    points = result.details["timeline"]
    marks = [(act["time"], f"{act['act']} {act['service']}") for act in result.details["faults"]]

    def over_time(name: str, key: str) -> Series:
        return Series(name, [point["time"] for point in points], [point[key] for point in points])

    latencies = [over_time("p50", "p50_ms"), over_time("p99", "p99_ms")]
    counts = [over_time("requests", "requests"), over_time("errors", "errors")]
    sent = [Series("sent", list(result.cell_bytes), list(result.cell_bytes.values()))]
    return [
        Chart(
            "Requests that needed the origin",
            "Seconds",
            "GDR",
            [over_time("GDR", "gdr")],
            y_unit="share",
            marks=marks,
        ),
        Chart("Latency", "Seconds", "Milliseconds", latencies, log_y=True, marks=marks),
        Chart("Requests and errors", "Seconds", "Requests", counts, marks=marks),
        Chart("Load on each cell", "Cell", "Bytes sent", sent, kind="bars", y_unit="bytes"),
    ]


def _size(size: int | None) -> str:
    return "unknown" if size is None else format_size(size)
