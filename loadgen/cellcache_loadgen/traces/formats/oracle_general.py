"""libCacheSim's `oracleGeneral`: binary records of time, object, size and the next request for the object."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.reading import Reading

RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])
_BATCH_ROWS = 250_000


def recognises(reading: Reading) -> bool:
    """There is no magic number, but `next` is a row number or means "never", which no text does."""
    head = reading.source.head
    following = np.frombuffer(head, RECORD, len(head) // RECORD.itemsize)["next"]
    plausible = ((following >= -2) & (following < 2**32)) | (following == 2**63 - 1)
    return bool(plausible.all() and following.any())


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    reading.row_word, reading.units["time"] = "record", "s"
    if reading.columns.given:
        raise TraceError(
            f"{reading.source.name} is an oracleGeneral trace, to which --columns does not apply"
        )
    number = 1
    for chunk in reading.source.chunks(_BATCH_ROWS * RECORD.itemsize):
        count, rest = divmod(len(chunk), RECORD.itemsize)
        records = np.frombuffer(chunk, RECORD, count)
        frame = pl.DataFrame({field: records[field].copy() for field in ("time", "object", "size")})
        # libCacheSim passes over them too.
        yield reading.drop(
            frame.with_row_index("line", number), pl.col("size") == 0, "a size of 0", expected=True
        )
        number += count
        if rest:
            reading.skip("a record that is cut short", number)
