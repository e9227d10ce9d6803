"""Squid's native access log. Its sizes include the response's headers."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_LINE = (
    r"^(?P<time>\d+(?:[.,]\d+)?)\s+-?\d+\s+(?P<address>\S+)\s+[A-Za-z_]+/(?P<status>\d{3})\s+(?P<size>\d+)"
    r"\s+(?P<method>\S+)\s+(?P<object>\S+)(?:\s+(?P<user>\S+))?"
)


def recognises(reading: Reading) -> bool:
    return any(re.match(_LINE, line.strip()) for line in reading.text.head)


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    for frame in reading.matches(_LINE, "not a line of a Squid log"):
        yield reading.drop(frame, pl.col("method").str.to_uppercase() != "GET", "not a GET")
