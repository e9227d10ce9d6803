"""The formats of traces. A new one is a module like `Format` and a line in `FORMATS`."""

from collections.abc import Iterator
from typing import Protocol

import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.formats import (
    access_log,
    cloudfront,
    delimited,
    json_lines,
    oracle_general,
    parquet,
    squid,
    umass,
)
from cellcache_loadgen.traces.reading import Reading


class Format(Protocol):
    def recognises(self, reading: Reading) -> bool:
        """Judge by `reading.source.head` or `reading.text.head`."""

    def read(self, reading: Reading) -> Iterator[pl.DataFrame]:
        """Frames of `line`, `object` and any other field of `columns.NAMES`, as text or numbers."""


FORMATS: dict[str, Format] = {
    "parquet": parquet,
    "oracle-general": oracle_general,
    "jsonl": json_lines,
    "cloudfront": cloudfront,
    "access-log": access_log,
    "squid": squid,
    "umass": umass,
    "csv": delimited,
}
"""In the order in which they are tried."""

_ALIASES = {
    "tsv": "csv",
    "json": "jsonl",
    "ndjson": "jsonl",
    "nginx": "access-log",
    "apache": "access-log",
    "w3c": "cloudfront",
    "oraclegeneral": "oracle-general",
}


def choose_format(reading: Reading) -> str | None:
    """The format that `--format` or the content names; None for an empty file."""
    if asked := reading.options.format:
        name = _ALIASES.get(asked.lower(), asked.lower())
        if name not in FORMATS:
            raise TraceError(f"--format {asked!r} is not known; choose from {', '.join(FORMATS)}")
        return name
    if reading.text.head and not any(line.strip() for line in reading.text.head):
        return None
    for name, candidate in FORMATS.items():
        if candidate.recognises(reading):
            return name
    raise TraceError(
        f"{reading.source.name} is neither text nor a known binary trace; see --format and --encoding"
    )
