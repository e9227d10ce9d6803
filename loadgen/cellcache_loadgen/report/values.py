"""Numbers and names, written for people."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from cellcache.sizes import format_rate, format_size
from cellcache_loadgen.findings import Findings, Table, Unit, Value

MISSING = "–"

# Control codes, the marks that reorder text, and the lone surrogates of an undecodable file name.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text, with each character that a terminal would obey spelled out as an escape."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def jsonable(value: Any) -> Any:
    """The value in the types of JSON: lists for arrays, and None for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def decimal_size(size: float) -> str:
    """Write bytes as disks and transit are sold, to three digits: `607 GB`, `1.6 TB`."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if abs(size) < 999.5:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB" if abs(size) < 999.5 else f"{size:,.0f} TB"


def megabits(bytes_per_second: float) -> str:
    """Write a rate in Mbit/s, so that rates compare at a glance, unless that would show nothing."""
    rate = bytes_per_second * 8e-6
    if 0 < rate < 0.001:
        return format_rate(bytes_per_second)
    return f"{rate:,.0f} Mbit/s" if rate >= 100 else f"{rate:.{3 if rate >= 1 else 2}g} Mbit/s"


def show(value: Value, unit: Unit = "") -> str:
    """Write a value in its unit. A bare number keeps three digits, or all those before its point."""
    value = jsonable(value)
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return printable(str(value))
    if unit == "share":
        return f"{value:.1%}"
    if unit == "bytes":
        return format_size(value)
    if unit == "data":
        return decimal_size(value)
    if unit == "rate":
        return megabits(value)
    if unit == "time":
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M}"
    if unit == "ratio":
        return f"{value:,.2f}×"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"


def shown_rows(table: Table) -> list[list[str]]:
    """A table's rows, each value in its column's unit."""
    units = [column.unit for column in table.head]
    return [[show(value, unit) for value, unit in zip(row, units, strict=True)] for row in table.rows]


def numeric_columns(table: Table) -> list[bool]:
    """For each column, whether it holds numbers, which line up on the right."""
    return [
        any(not isinstance(jsonable(row[index]), str | bool | None) for row in table.rows)
        for index in range(len(table.columns))
    ]


def named_values(findings: Findings) -> list[tuple[str, str]]:
    """The ratios and then the figures, under the names that they have in JSON."""
    ratios = [(printable(name), show(ratio, "ratio")) for name, ratio in findings.ratios.items()]
    return ratios + [
        (printable(name), show(value, "bytes" if name.endswith("_bytes") else ""))
        for name, value in findings.figures.items()
    ]
