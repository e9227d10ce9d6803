"""Records that name their own fields, as frames."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import polars as pl

from cellcache_loadgen.traces.reading import Reading

_BATCH_ROWS = 20_000
_MOST_SHAPES = 10_000

Record = dict[str, Any]


def frames(reading: Reading, records: Iterator[tuple[int, Record]]) -> Iterator[pl.DataFrame]:
    """Frames of fields, from records and the lines that they stand on."""
    shapes: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    fields: set[str] = set()
    while batch := list(islice(records, _BATCH_ROWS)):
        if not fields:
            fields = _check_keys(reading, batch)
        columns: dict[str, list[str | None]] = {field: [None] * len(batch) for field in fields}
        for row, (_, record) in enumerate(batch):
            # Records may differ in their keys, so each set of keys is matched by itself.
            if (shape := shapes.get(keys := tuple(record))) is None:
                if len(shapes) == _MOST_SHAPES:
                    shapes.clear()
                found = reading.columns.find(keys)
                shape = shapes[keys] = [(field, keys[column.index]) for field, column in found.items()]
            for field, key in shape:
                if (value := record[key]) is not None:
                    if field not in columns:
                        columns[field] = [None] * len(batch)
                    # Caddy logs each header as a list.
                    columns[field][row] = ",".join(map(str, value)) if type(value) is list else str(value)
        frame = pl.DataFrame({field: pl.Series(values, dtype=pl.String) for field, values in columns.items()})
        yield frame.with_columns(line=pl.Series([line for line, _ in batch]))


def _check_keys(reading: Reading, batch: list[tuple[int, Record]]) -> set[str]:
    """The fields that the first records have between them, which must include an object."""
    header = list(dict.fromkeys(chain.from_iterable(record for _, record in batch)))
    found = reading.columns.find(header)
    if "object" not in found or reading.columns.given:
        reading.columns.require(header, reading.where(batch[0][0]))
    reading.use(header, found)
    return set(found)
