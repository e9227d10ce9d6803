"""`cellcache status`: the cells, and what they have saved."""

from collections import Counter
from typing import Any

from cellcache.errors import CellcacheError
from cellcache.http.advice import explain
from cellcache.sizes import format_size
from cellcache_cli.controller import ControllerApi
from cellcache_cli.options import Json
from cellcache_cli.output import counted, print_json, print_table, printable
from cellcache_cli.status_viewers import print_viewers

_REASONS = 5
_TITLES = 20
_NOTABLE_SKEW_SECONDS = 2


def command(api: ControllerApi, json: Json = False) -> None:
    """Show the cells and what they have saved."""
    stats = api.call("GET", "/v1/stats?fresh=true")
    offline = _offline(api)
    if json:
        return print_json(stats | {"offline": offline["titles"], "incomplete_pins": offline["incomplete"]})
    cells, totals = stats["cells"], stats["totals"]
    if not cells:
        return print("No cell has joined. Start one with `cellcache serve cell`.")
    states = ", ".join(f"{count} {state}" for state, count in Counter(c["state"] for c in cells).items())
    print(printable(f"Strategy {stats['strategy']}, plan {stats['plan_version']}. Cells: {states}."))
    if stats["plan_failure"]:
        print(printable(f"The last replan failed: {stats['plan_failure']}"))
    if stats.get("route_failure"):
        print(printable(f"The former routes stay in force: {stats['route_failure']}"))
    if stats.get("unreachable"):
        print(printable(f"The origin does not answer for these routes: {', '.join(stats['unreachable'])}."))
    for cell in cells:
        _print_troubles(cell)
    print()
    columns = "Cell", "State", "Used", "Capacity", "Requests", "Hits", "Served", "Backhaul", "To peers"
    rows = [_row(cell["id"], cell["state"], [cell], cell["counters"]) for cell in cells]
    print_table(columns, [*rows, _row("all", "", cells, totals)], text_columns=2)
    if totals["served_bytes"]:
        saved = 1 - totals["origin_bytes"] / totals["served_bytes"]
        print(
            f"\nThe origin sent {abs(saved):.1%} {'less' if saved >= 0 else 'more'} than viewers received. "
            f"The busiest cell sent {stats['load_imbalance'] or 1:.2f} times the mean."
        )
    if (outlives := stats.get("outlives_a_cell")) is not None:
        print(
            f"Of the recent demand for stored content, {outlives:.0%} would outlive the loss of any one cell."
        )
    if repairs := sum(cell["repairs_pending"] for cell in cells):
        print(f"Blocks waiting for repair: {repairs:,}.")
    if not_stored := list(stats.get("not_stored", {}).items())[:_REASONS]:
        print("\nPassed on without being stored:")
        for reason, size in not_stored:
            print(printable(f"  {format_size(size):>10}  {explain(reason)}"))
    _print_offline(offline, len(cells))
    if "link" in stats:  # A controller of an earlier release says nothing of it.
        print_viewers(stats["link"], stats["viewers"])


def _print_troubles(cell: dict[str, Any]) -> None:
    name = printable(cell["id"])
    if cell["state"] == "unreachable":
        print(f"{name} sends heartbeats but cannot be called; check its firewall and its --peer-url.")
    if abs(skew := cell.get("clock_skew") or 0) >= _NOTABLE_SKEW_SECONDS:
        side = "ahead of" if skew > 0 else "behind"
        print(f"The clock of {name} is {abs(skew):,.0f} s {side} the controller's.")


def _offline(api: ControllerApi) -> dict[str, Any]:
    """Nothing, for a caller without the token or a controller of an earlier release."""
    try:
        return api.call("GET", "/v1/offline")
    except CellcacheError:
        return {"titles": [], "incomplete": []}


def _print_offline(offline: dict[str, Any], cells: int) -> None:
    if titles := offline["titles"]:
        print(f"\n{counted(len(titles), 'title')} would play offline:")
    shown = [title for place, title in enumerate(titles) if title["pinned"] or place < _TITLES]
    for title in shown:
        where = f", at {len(title['cells'])} of {cells} cells" if len(title["cells"]) < cells else ""
        print(
            printable(
                f"  {format_size(title['bytes']):>10}  {title['path']}{', pinned' * title['pinned']}{where}"
            )
        )
    if len(shown) < len(titles):
        print(f"  and {len(titles) - len(shown):,} more, which --json lists")
    for path in offline["incomplete"]:
        print(printable(f"Pinned, but would not play offline now: {path}"))


def _row(name: str, state: str, cells: list[dict[str, Any]], counters: dict[str, int]) -> list[str]:
    requests = counters["requests"]
    return [
        name,
        state,
        *(format_size(sum(cell[space] for cell in cells)) for space in ("used", "capacity")),
        f"{requests:,}",
        f"{1 - counters['misses'] / requests:.1%}" if requests else "-",
        *(format_size(counters[flow]) for flow in ("served_bytes", "origin_bytes", "peer_bytes")),
    ]
