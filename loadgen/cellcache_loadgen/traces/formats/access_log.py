"""Access logs of nginx and Apache: the Common Log Format, and all that only add to its ends."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_LINE = (
    r'(?:^|\s)(?P<address>\S+)\s+\S+\s+(?P<user>\S+)\s+\[(?P<time>[^\]]+)\]\s+"(?P<object>.*?)"'
    r"\s+(?P<status>\d{3})\s+(?P<size>\d+|-)(?:\s|$)"
)
_REQUEST = r"^(?P<method>[A-Za-z]+) +(?P<object>.+?)(?: +(?i:HTTP)/[\d.]+)? *$"


def recognises(reading: Reading) -> bool:
    return any(re.search(_LINE, line[:4000]) for line in reading.text.head if '"' in line and "]" in line)


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    for frame in reading.matches(_LINE, "not a line of an access log"):
        frame = frame.with_columns(pl.col("object").str.extract_groups(_REQUEST)).unnest("object")
        yield reading.drop(frame, pl.col("method").str.to_uppercase().ne_missing("GET"), "not a GET")
