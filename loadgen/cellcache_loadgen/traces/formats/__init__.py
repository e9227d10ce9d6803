"""The formats of traces. A new one is a module like `Format` and a line in `FORMATS`."""

from collections.abc import Iterator
from typing import Protocol

import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.formats import (
    access_log,
    delimited,
    json_lines,
    key_value,
    log_format,
    oracle_general,
    parquet,
    vendors,
    w3c,
    wowza,
)
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.wrappers import find_wrappers


class Format(Protocol):
    def recognises(self, reading: Reading) -> int:
        """How many lines of `reading.text.head` fit. A binary format judges `reading.source.head`."""

    def read(self, reading: Reading) -> Iterator[pl.DataFrame]:
        """Frames of `line`, `object` and any other field of `columns.NAMES`, as text or numbers."""


_BINARY: dict[str, Format] = {"parquet": parquet, "oracle-general": oracle_general}
FORMATS: dict[str, Format] = _BINARY | {
    "log-format": log_format,
    "jsonl": json_lines,
    "wowza": wowza,
    "cloudfront": w3c,
    "s3": vendors.S3,
    "access-log": access_log,
    "haproxy": vendors.HAPROXY,
    "elb": vendors.ELB,
    "squid": vendors.SQUID,
    "bunny": vendors.BUNNY,
    "akamai": vendors.AKAMAI,
    "key-value": key_value,
    "umass": vendors.UMASS,
    "csv": delimited,
}
"""Of those that recognise equally many lines, the first is chosen."""

_ALIASES = {
    "tsv": "csv",
    "json": "jsonl",
    "ndjson": "jsonl",
    "caddy": "jsonl",
    "nginx": "access-log",
    "apache": "access-log",
    "lancache": "access-log",
    "w3c": "cloudfront",
    "alb": "elb",
    "logfmt": "key-value",
    "oraclegeneral": "oracle-general",
}


def choose_format(reading: Reading) -> str | None:
    """The format that the options or the content name; None for an empty file. Sets the text's wrappers."""
    asked = _asked(reading)
    if reading.text.head and not any(line.strip() for line in reading.text.head):
        return None
    for name, binary in _BINARY.items():
        if asked == name or (not asked and binary.recognises(reading)):
            return name
    if not reading.text.head and not asked:
        raise TraceError(
            f"{reading.source.name} is neither text nor a known binary trace; see --format and --encoding"
        )
    candidates = [asked] if asked else [name for name in FORMATS if name not in _BINARY]
    if reading.columns.numbered and not asked:
        candidates.remove("umass")  # it is a plain table too
    wrappers = find_wrappers(reading.text.head)
    # What looks like a wrapper may be the log's own first field, so layers go back on until a format fits.
    sure = next((depth for depth, wrapper in enumerate(wrappers) if not wrapper.unmistakable), len(wrappers))
    for depth in range(len(wrappers), -1 if asked else sure - 1, -1):
        reading.text.wrappers = wrappers[:depth]
        lines = {name: FORMATS[name].recognises(reading) for name in candidates}
        if lines[best := max(lines, key=lines.__getitem__)]:
            return best
    reading.text.wrappers = wrappers[:sure]
    return asked or "csv"


def _asked(reading: Reading) -> str | None:
    asked = reading.options.format
    name = asked and _ALIASES.get(asked.lower(), asked.lower())
    if name and name not in FORMATS:
        raise TraceError(f"--format {asked!r} is not known; choose from {', '.join(FORMATS)}")
    if not reading.options.log_format:
        return name
    if name not in (None, "log-format", "access-log"):
        raise TraceError(f"--log-format describes an nginx log, and --format says {asked}; pass one of them")
    return "log-format"
