"""CloudFront's standard logs, and others in the W3C extended format with its `#Fields:` line."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_FIELDS = r"(?i)^\s*#\s*Fields\s*:\s*"


def recognises(reading: Reading) -> bool:
    return any(re.match(_FIELDS, line) and "cs-uri" in line.lower() for line in reading.text.head)


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    header: list[str] = []
    header_line = 0
    text = pl.col("text")
    for frame in reading.text.lines():
        # Joined files each bring their own fields.
        frame = frame.with_columns(text.str.strip_chars(" "), part=text.str.contains(_FIELDS).cum_sum())
        for part in frame.partition_by("part", maintain_order=True):
            if fields := re.match(_FIELDS, first := part["text"][0]):
                header, header_line = first[fields.end() :].split(), part["line"][0]
            rows = part.filter(text.str.contains(r"^\s*[^#\s]"))
            if header:
                yield _rows(reading, rows, header, header_line)
            elif rows.height:
                reading.skip("above the #Fields line", rows["line"][0], rows.height)


def _rows(reading: Reading, rows: pl.DataFrame, header: list[str], header_line: int) -> pl.DataFrame:
    found = reading.columns.require(header, reading.where(header_line))
    text, values = pl.col("text").str.strip_chars_end(), pl.col("values")
    tabbed = text.str.contains("\t", literal=True)
    rows = rows.with_columns(values=pl.when(tabbed).then(text.str.split("\t")).otherwise(text.str.split(" ")))
    rows = reading.drop(rows, values.list.len() != len(header), "not the fields that #Fields names")
    fields = {field: values.list.get(column.index) for field, column in found.items()}
    names = [name.lower() for name in header]
    if "size" not in reading.columns.given and {"sc-content-len", "sc-bytes"} <= set(names):
        sent = values.list.get(names.index("sc-bytes"))  # a chunked response has no length
        fields["size"] = pl.when(fields["size"] != "-").then(fields["size"]).otherwise(sent)
    return rows.select("line", **fields)
