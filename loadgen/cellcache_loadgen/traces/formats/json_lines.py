"""JSON Lines, as cells, servers and CDNs log; also one JSON array of the same records."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec
import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.records import Record, frames

_DEEPEST = 4


def recognises(reading: Reading) -> int:
    """Records with no object count as one line together, as they may be another program's among a log's."""
    if _is_document(reading):
        return len(reading.text.head)
    lines = [line for line in reading.text.head if re.match(r'\s*\{\s*".*\}[\s,]*$', line)]
    shapes = Counter(tuple(_flat(_lenient(line.strip().rstrip(",")) or {})) for line in lines)
    return sum(count for keys, count in shapes.items() if "object" in reading.columns.find(keys)) or bool(
        lines
    )


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    return frames(reading, _document(reading) if _is_document(reading) else _lines(reading))


def _is_document(reading: Reading) -> bool:
    return re.match(r'\s*(?:\[\s*\{|\{ *\n\s*")', "\n".join(reading.text.head)) is not None


def _lines(reading: Reading) -> Iterator[tuple[int, Record]]:
    decode = msgspec.json.Decoder(dict).decode
    for frame in reading.text.lines():
        for line, text in frame.with_columns(
            pl.col("text").str.strip_chars().str.strip_suffix(",")
        ).iter_rows():
            try:
                yield line, _flat(decode(text))
            except (msgspec.DecodeError, RecursionError):
                if (record := _lenient(text)) is not None:
                    yield line, _flat(record)
                elif text and not text.startswith(("#", "//")):
                    reading.skip("not a JSON object", line)


def _lenient(text: str) -> Record | None:
    """Loggers write NaN, raw tabs, a comma before the brace, and nginx's `\\x22` for a quote."""
    text = re.sub(
        r"\\(?:x([0-9A-Fa-f]{2})|.)", lambda escape: f"\\u00{escape[1]}" if escape[1] else escape[0], text
    )
    try:
        record = json.loads(re.sub(r",\s*}$", "}", text), strict=False)
        msgspec.json.encode(record)  # refuses half a surrogate pair, which is no text
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _document(reading: Reading) -> Iterator[tuple[int, Record]]:
    """An array, or objects spread over several lines each. It is read whole."""
    text = "\n".join(chain.from_iterable(frame["text"] for frame in reading.text.lines()))
    between, decoder = re.compile(r"[\s,\[\]]*"), json.JSONDecoder()
    line, start, end = 1, 0, 0
    while (gap := between.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            value, end = decoder.raw_decode(text, start)
            msgspec.json.encode(value)
        except (ValueError, RecursionError) as error:
            raise TraceError(f"{reading.source.name} is not JSON: {error}") from None
        if isinstance(value, dict):
            yield line, _flat(value)
        else:
            reading.skip("not a JSON object", line)


def _flat(record: Record) -> Record:
    return dict(_leaves(record, "", 0)) if dict in map(type, record.values()) else record


def _leaves(record: Record, prefix: str, depth: int) -> Iterable[tuple[str, Any]]:
    for key, value in record.items():
        if not isinstance(value, dict):
            yield prefix + key, value
        elif depth < _DEEPEST:
            yield from _leaves(value, f"{prefix}{key}.", depth + 1)
