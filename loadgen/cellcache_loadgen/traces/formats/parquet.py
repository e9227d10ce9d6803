"""Parquet."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.reading import Reading

_BATCH_ROWS = 250_000


def recognises(reading: Reading) -> bool:
    return reading.source.head.startswith(b"PAR1")


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    reading.row_word = "row"
    try:
        if reading.source.path:
            yield from _read_file(reading, Path(reading.source.path).absolute())
            return
        with tempfile.NamedTemporaryFile() as copy:  # the index is at the end, so a stream will not do
            shutil.copyfileobj(reading.source, copy)
            copy.flush()
            yield from _read_file(reading, Path(copy.name))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise TraceError(f"{reading.source.name} cannot be read as Parquet: {cause}") from None


def _read_file(reading: Reading, path: Path) -> Iterator[pl.DataFrame]:
    table = pl.scan_parquet(path, glob=False)
    schema = table.collect_schema()
    header = schema.names()
    found = reading.columns.require(header, reading.source.name)
    reading.use(header, found)
    fields = {}
    for field, column in found.items():
        values, dtype = pl.nth(column.index), schema[header[column.index]]
        if field == "time" and dtype in (pl.Datetime, pl.Date):
            values, reading.units["time"] = values.dt.epoch("us"), "us"
        fields[field] = values
    table = table.select(**fields).with_row_index("line", 1)
    for start in range(0, table.select(pl.len()).collect().item(), _BATCH_ROWS):
        yield table.slice(start, _BATCH_ROWS).collect()
