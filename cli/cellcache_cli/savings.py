"""The demo's closing table: a live run beside the two usual ways to run several caches."""

import textwrap
from collections.abc import Callable

from cellcache.sizes import format_size
from cellcache_cli.output import print_table
from cellcache_loadgen.result import Result

_WIDTH = 79
_ROWS: dict[str, Callable[[Result], str]] = {
    "Requests needing the origin": lambda result: "?" if result.gdr is None else f"{result.gdr:.1%}",
    "Fetched from the origin": lambda result: _size(result.origin_bytes),
    "Sent between cells": lambda result: _size(result.peer_bytes),
    "Busiest cell over the mean": lambda result: f"{result.load_imbalance:.2f}x",
}


def saving(result: Result, baseline: Result) -> float | None:
    """The share of the baseline's backhaul that was saved. It is negative for a loss."""
    if result.origin_bytes is None or not baseline.origin_bytes:
        return None
    return 1 - result.origin_bytes / baseline.origin_bytes


def print_savings(strategy: str, pool: str, live: Result, separate: Result, hashed: Result) -> None:
    """Say what ran, then give the table, then the answer in a sentence."""
    latency = live.latency_ms or {}
    checked = f"{live.errors:,} failed" if live.errors else "every body was checked and right"
    _paragraph(
        f"After a warm-up, {pool} served {live.requests:,} requests ({format_size(live.served_bytes)})"
        f" over HTTP; {checked}. Half took under {latency.get('p50', 0):.0f} ms"
        f" and 99% under {latency.get('p99', 0):.0f} ms."
        " The same requests and space were simulated for separate caches, which share nothing, and for a"
        " hashed pool, which keeps each object on one cell. Lower is better."
    )
    print()
    print_table(
        ["", "Separate caches", "Hashed pool", f"{strategy} (live)"],
        [[name, *map(show, (separate, hashed, live))] for name, show in _ROWS.items()],
    )
    against_separate, against_hashed = saving(live, separate), saving(live, hashed)
    if against_separate is not None:
        also = "" if against_hashed is None else f", and {_change(against_hashed)} than a hashed pool"
        _paragraph(
            f"{strategy} fetched {_change(against_separate)} from the origin than separate caches{also}."
        )


def _change(saved: float) -> str:
    return f"{abs(saved):.0%} {'less' if saved >= 0 else 'more'}"


def _size(count: int | None) -> str:
    return "?" if count is None else format_size(count)


def _paragraph(text: str) -> None:
    print(f"\n{textwrap.fill(text, _WIDTH)}")
