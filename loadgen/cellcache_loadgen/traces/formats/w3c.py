"""The W3C extended format with its `#Fields:` line: CloudFront's standard logs, IIS and others."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_FIELDS = r"(?i)^\s*#\s*Fields\s*:\s*"
_VALUE = r'"(?:[^"\\]|\\.|"")*"|\S+'


def recognises(reading: Reading) -> int:
    named = any("cs-uri" in name.lower() for line in reading.text.head for name in fields_in(line))
    return len(reading.text.head) if named else 0


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    for header, header_line, rows in tables(reading):
        found = reading.columns.require(header, reading.where(header_line))
        fields = {field: pl.col("values").list.get(column.index) for field, column in found.items()}
        yield rows.select("line", **{field: value.str.strip_chars('"') for field, value in fields.items()})


def fields_in(line: str) -> list[str]:
    """The names in a `#Fields:` line, and none for any other line."""
    return line[start.end() :].split() if (start := re.match(_FIELDS, line)) else []


def tables(reading: Reading) -> Iterator[tuple[list[str], int, pl.DataFrame]]:
    """The field names, the line that gives them, and a frame of `line` and `values` below it."""
    header: list[str] = []
    header_line = 0
    text = pl.col("text")
    for frame in reading.text.lines():
        # Joined files each bring their own fields.
        frame = frame.with_columns(text.str.strip_chars(" "), part=text.str.contains(_FIELDS).cum_sum())
        for part in frame.partition_by("part", maintain_order=True):
            if names := fields_in(part["text"][0]):
                header, header_line = names, part["line"][0]
            rows = part.filter(text.str.contains(r"^\s*[^#\s]"))
            if header:
                yield header, header_line, _split(reading, rows, len(header))
            elif rows.height:
                reading.skip("above the #Fields line", rows["line"][0], rows.height)


def _split(reading: Reading, rows: pl.DataFrame, count: int) -> pl.DataFrame:
    text = rows["text"].str.strip_chars_end()
    tabbed = text.str.contains("\t", literal=True)
    values = text.str.split("\t")
    if not tabbed.all():
        values = values.zip_with(tabbed, text.str.extract_all(_VALUE))
    misfit = pl.col("values").list.len() != count
    return reading.drop(rows.with_columns(values=values), misfit, "not the fields that #Fields names")
