"""A replay's result, from its own tally and from the services' counters, each checked against the other."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from cellcache.messages import Counters
from cellcache_loadgen.replay.control import Snapshot
from cellcache_loadgen.replay.loops import LATE_SECONDS
from cellcache_loadgen.replay.settings import ReplaySettings
from cellcache_loadgen.replay.tally import WRONG_BODY, Tally
from cellcache_loadgen.replay.verifying import Verdict
from cellcache_loadgen.result import Result

_BUSY = 0.9
_LATE_SHARE = 0.01


def settle(
    tally: Tally, before: Snapshot, after: Snapshot, cells: Collection[str], details: dict[str, Any]
) -> Result:
    """Put the figures together. `details` has the run's `warnings` and `faults`, and is added to."""
    warnings: list[str] = details["warnings"]
    errors, whole = tally.errors.total(), tally.whole()
    totals = _difference(before.totals, after.totals)
    origin = _origin_difference(before, after, details["faults"])
    cell_bytes = dict.fromkeys(cells, 0) | dict(tally.server_bytes)
    for cell in cell_bytes:
        if sent := _difference(before.cells.get(cell), after.cells.get(cell)):
            cell_bytes[cell] += sent.peer_bytes

    misses: int | None
    if totals and totals.requests == tally.requests and not errors:
        misses, source = totals.misses, "cells"
    elif whole.hits + whole.misses == tally.requests - errors:
        misses, source = whole.misses, "headers"
    elif origin and not totals:
        misses, source = min(origin["requests"], tally.requests), "origin"
    else:
        misses, source = None, None
        warnings.append(
            "responses do not say whether they were hits; pass --origin to count at cellcache's origin"
        )

    origin_bytes = totals.origin_bytes if totals else origin["bytes_sent"] if origin else None
    agree = totals.origin_bytes == origin["bytes_sent"] if totals and origin else None
    undisturbed = not (details["faults"] or details["interrupted"] or errors)
    if totals and undisturbed and totals.requests > tally.requests:
        warnings.append("the cells served others too, whose traffic is in the origin and peer bytes")
    if agree is False and origin and undisturbed:
        warnings.append(
            f"the cells count {origin_bytes:,} bytes from the origin, but it counts {origin['bytes_sent']:,}"
        )
    if cells and not totals:
        warnings.append("the controller's counters could not be read, so peer bytes are not known")

    return Result(
        requests=tally.requests,
        errors=errors,
        misses=misses,
        served_bytes=tally.server_bytes.total(),
        origin_bytes=origin_bytes,
        peer_bytes=totals.peer_bytes if totals else None,
        cell_bytes=cell_bytes,
        latency_ms=tally.latency_ms(),
        details={
            "seconds": round(tally.seconds, 3),
            "rate": round(tally.requests / tally.seconds, 1) if tally.seconds else 0.0,
            "misses_from": source,
            "origin_counter_bytes": origin["bytes_sent"] if origin else None,
            "origin_bytes_agree": agree,
            **_bodies_and_errors(tally),
            **details,
            "timeline": tally.timeline(),
        },
    )


def own_limits(tally: Tally) -> list[str]:
    """Warnings that the figures measure the replay, and not the cache."""
    warnings = []
    if tally.busy > _BUSY and tally.seconds > 0.5:
        warnings.append(f"replay was the bottleneck: a sender was {tally.busy:.0%} busy; add --processes")
    elif tally.late > _LATE_SHARE * tally.requests:
        warnings.append(
            f"replay was the bottleneck: {tally.late:,} requests left over {LATE_SECONDS * 1000:.0f} ms late,"
            " which counts as latency; add --processes, or use a quieter machine"
        )
    if tally.capped:
        warnings.append(
            f"{tally.capped:,} requests waited for a connection, which counts as latency; see --concurrency"
        )
    return warnings


def missed_thresholds(result: Result, settings: ReplaySettings) -> list[str]:
    """Why the run failed, if it did. A wrong body always fails it."""
    missed = []
    if wrong := result.details["wrong_bodies"]:
        missed.append(f"wrong bodies: {wrong:,}")
    allowed = settings.max_errors if settings.max_errors is not None or settings.faults else 0
    if allowed is not None and result.errors > allowed:
        missed.append(f"errors: {result.errors:,}, above --max-errors {allowed:,}")
    if settings.max_gdr is not None and (result.gdr is None or result.gdr > settings.max_gdr):
        gdr = "unknown" if result.gdr is None else f"{result.gdr:.4f}"
        missed.append(f"GDR: {gdr}, against --max-gdr {settings.max_gdr:g}")
    if settings.max_p99 is not None and result.latency_ms and result.latency_ms["p99"] > settings.max_p99:
        missed.append(f"p99: {result.latency_ms['p99']:g} ms, above --max-p99 {settings.max_p99:g}")
    if settings.min_rate is not None and result.details["rate"] < settings.min_rate:
        missed.append(f"rate: {result.details['rate']:g} a second, below --min-rate {settings.min_rate:g}")
    return missed


def _bodies_and_errors(tally: Tally) -> dict[str, Any]:
    by_kind: Counter[str] = Counter()
    by_server: Counter[str] = Counter()
    for (kind, server), count in tally.errors.items():
        by_kind[kind] += count
        by_server[server] += count
    return {
        "verified": {
            verdict.value: tally.verdicts[verdict] for verdict in Verdict if verdict != Verdict.WRONG
        },
        "wrong_bodies": by_kind[WRONG_BODY],
        "errors_by_kind": dict(by_kind.most_common()),
        "errors_by_server": dict(by_server.most_common()),
        "error_examples": tally.examples,
        "retried": tally.retried,
        "without_controller": tally.without_controller,
    }


def _difference(before: Counters | None, after: Counters | None) -> Counters | None:
    """None also if the counters began again in between."""
    if before is None or after is None:
        return None
    gains = {name: value - getattr(before, name) for name, value in after}
    return Counters(**gains) if min(gains.values()) >= 0 else None


def _origin_difference(
    before: Snapshot, after: Snapshot, acts: list[dict[str, Any]]
) -> dict[str, int] | None:
    restarted = any(act["service"] == "origin" and act["act"] == "restart" for act in acts)
    if before.origin is None or after.origin is None or restarted:
        return None
    gains = {name: value - before.origin[name] for name, value in after.origin.items()}
    return gains if min(gains.values()) >= 0 else None
