"""YouTube traces of the UMass Trace Repository: time, server, client, request kind, video, content server."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_ADDRESS = r"\d+\.\d+\.\d+\.\d+"
_LINE = rf"^(?P<time>\d+(?:[.,]\d+)?)\s+{_ADDRESS}\s+(?P<user>{_ADDRESS})\s+[A-Za-z]\w*\s+(?P<object>[^\s&]+)"


def recognises(reading: Reading) -> bool:
    return not reading.columns.given and any(re.match(_LINE, line.strip()) for line in reading.text.head)


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    return reading.matches(_LINE, "not a line of a UMass trace")
