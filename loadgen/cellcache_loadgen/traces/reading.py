"""One file being read: what a format's reader is given, and where it says what it left out."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import polars as pl

from cellcache_loadgen.traces.columns import Column, Columns, folded
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.options import ReadOptions
from cellcache_loadgen.traces.remarks import Remarks
from cellcache_loadgen.traces.source import Source
from cellcache_loadgen.traces.text import Text
from cellcache_loadgen.traces.trace import Skipped


class Reading:
    """The state of reading one source."""

    def __init__(self, source: Source, options: ReadOptions, remarks: Remarks | None = None) -> None:
        self.source = source
        self.options = options
        self.columns = Columns(options.columns)
        self.skipped: dict[str, Skipped] = {}
        self.unread = 0
        """The skipped rows that may have been requests."""
        self.remarks = remarks or Remarks()
        self.units: dict[str, str] = {}
        """The units of times and sizes, where the file states them."""
        self.row_word = "line"
        """What a row is called in messages."""

    @cached_property
    def text(self) -> Text:
        return Text(self.source, self.options.encoding)

    def where(self, line: int) -> str:
        return f"{self.source.name} {self.row_word} {line}"

    def error(self, line: int, message: str) -> TraceError:
        return TraceError(f"{self.where(line)}: {message}")

    def note(self, text: str) -> None:
        self.remarks.note(f"{self.source.name}: {text}")

    def warn(self, text: str) -> None:
        self.remarks.warn(f"{self.source.name}: {text}")

    def use(self, header: Sequence[str], found: Mapping[str, Column]) -> None:
        """Take a header's units, and say which columns were passed over."""
        self.units |= {field: column.unit for field, column in found.items() if column.unit}
        if "time" in found and folded(header[found["time"].index]) == "requesttime" and "status" in found:
            self.warn("the request time was read as a date; if it is a duration, pass --columns time=")
        if len(found) < sum(bool(name) for name in header):
            chosen = ", ".join(f"{field}={header[column.index]}" for field, column in found.items())
            self.note(f"read the columns {chosen}; see --columns")

    def skip(self, reason: str, line: int, rows: int = 1, *, expected: bool = False) -> None:
        """Count rows that are left out. They are `expected` if they were understood, and are no requests."""
        self.unread += 0 if expected else rows
        before = self.skipped.get(reason, Skipped(0, self.where(line)))
        self.skipped[reason] = Skipped(before.rows + rows, before.first)

    def drop(
        self, frame: pl.DataFrame, unwanted: pl.Expr, reason: str, *, expected: bool = False
    ) -> pl.DataFrame:
        """The frame without the unwanted rows, which are counted."""
        mask = frame.select(unwanted.fill_null(False)).to_series()
        if not mask.any():
            return frame
        lines = frame["line"].filter(mask)
        self.skip(reason, lines[0], len(lines), expected=expected)
        return frame.filter(~mask)
