"""Lines of `key=value`: Traffic Server as Traffic Control sets it up, and logfmt."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.records import Record, frames

_PAIR = re.compile(r'(?:^|\s)([A-Za-z_][\w.-]*)=(?:"((?:[^"\\]|\\.)*)"|(\S*))')
_LEADING_TIME = re.compile(r"\s*\[?(\d[^=\]]*?)\]?\s+[\w.-]+=")
_FEWEST_PAIRS = 3
_TRAFFIC_SERVER = {
    "cqtq": "msec",
    "chi": "remote_addr",
    "cqhm": "request_method",
    "cquuc": "url",
    "pssc": "status",
    "b": "body_bytes_sent",
    "pscl": "body_bytes_sent",
}
"""Its field symbols, by nginx's names."""


def recognises(reading: Reading) -> int:
    records = filter(None, (_record(line[:8000]) for line in reading.text.head))
    return sum("object" in reading.columns.find(list(record)) for record in records)


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    return frames(reading, _records(reading))


def _records(reading: Reading) -> Iterator[tuple[int, Record]]:
    for frame in reading.text.lines():
        for line, text in frame.iter_rows():
            if record := _record(text):
                yield line, record
            elif text.strip() and not text.startswith("#"):
                reading.skip("not a line of key=value pairs", line)


def _record(text: str) -> Record | None:
    if len(pairs := _PAIR.findall(text)) < _FEWEST_PAIRS:
        return None
    record = {key: quoted or bare for key, quoted, bare in pairs}
    if "chi" in record:
        record = {_TRAFFIC_SERVER.get(key, key): value for key, value in record.items()}
    if time := _LEADING_TIME.match(text):
        record.setdefault("time", time[1])
    return record
