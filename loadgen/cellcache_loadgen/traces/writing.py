"""A trace as a file that `read_trace` reads back."""

import gzip
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl
import zstandard

from cellcache_loadgen.traces.trace import Trace

_BATCH_ROWS = 500_000


def write_trace(trace: Trace, path: Path | None) -> None:
    """Write CSV, or what the file's name ends in: `.tsv`, `.jsonl`, `.parquet`, and then `.gz` or `.zst`.

    Without a path, CSV goes to standard output.
    """
    suffixes = [suffix.lower() for suffix in path.suffixes] if path else []
    names = {
        field: pl.Series(getattr(trace, f"{field}s"), dtype=pl.String)
        for field in ("user", "object", "cell", "type")
    }
    with ExitStack() as stack:
        file: IO[bytes] | Any = stack.enter_context(path.open("wb")) if path else sys.stdout.buffer
        if suffixes[-1:] == [".gz"]:
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        elif suffixes[-1:] == [".zst"]:
            file = stack.enter_context(zstandard.ZstdCompressor().stream_writer(file, closefd=False))
        if suffixes[-1:] == [".parquet"]:
            _frame(trace, names).write_parquet(file)
            return
        for start in range(0, len(trace), _BATCH_ROWS):
            frame = _frame(trace.take(slice(start, start + _BATCH_ROWS)), names)
            if {".jsonl", ".ndjson", ".json"} & set(suffixes[-2:]):
                text = frame.write_ndjson()
            else:
                text = frame.write_csv(
                    include_header=not start, separator="\t" if ".tsv" in suffixes[-2:] else ","
                )
            file.write(text.encode())


def write_ties(trace: Trace, path: Path) -> None:
    """Write who names whom, and how strongly, as `--ties` takes it."""
    path.write_text(pl.DataFrame(trace.ties, ["user", "other", "weight"], orient="row").write_csv())


def _frame(trace: Trace, names: dict[str, pl.Series]) -> pl.DataFrame:
    columns: dict[str, Any] = {"timestamp": trace.time}
    for field, spellings in names.items():
        if (numbers := getattr(trace, field)) is not None:
            columns[field] = spellings.gather(pl.Series(numbers).replace(-1, None))
        if field == "object" and trace.sizes is not None:
            columns["size"] = trace.sizes[trace.object]
    if trace.range_start is not None:
        columns |= {"range_start": trace.range_start, "range_end": trace.range_end}
    if trace.position is not None:
        columns |= {
            axis: pl.Series(values).fill_nan(None)
            for axis, values in zip("xy", np.transpose(trace.position), strict=True)
        }
    return pl.DataFrame(columns)
