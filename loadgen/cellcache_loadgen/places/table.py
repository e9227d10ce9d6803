"""A small table with known columns, decoded as traces are. Unlike in a trace, a bad row is refused."""

import csv
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from cellcache.messages import MAX_USER
from cellcache_loadgen.traces import ReadOptions, TraceError
from cellcache_loadgen.traces.columns import folded
from cellcache_loadgen.traces.header import DELIMITERS, SPACES, split, width
from cellcache_loadgen.traces.numbers import Numbers
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.rows import NOTHING
from cellcache_loadgen.traces.source import open_source
from cellcache_loadgen.traces.times import Calendar, Times

log = logging.getLogger(__name__)

_COMMENT = re.compile(r'\s*"?(#|%|//)')
_SEARCHED_LINES = 50


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of file."""

    what: str
    """Its rows, in the plural."""
    names: Mapping[str, str]
    """For each field, the names that a header may give it, the most telling first."""
    needed: Sequence[Sequence[str]]
    """A header must name all the fields of one of these."""
    numeric: Sequence[str] = ()
    """The fields that share a decimal mark."""
    in_order: bool = True
    """Whether a file may have no header, and list the fields in the order of `names`."""

    def find(self, header: Sequence[str]) -> dict[str, int] | None:
        spelled = [folded(name) for name in header]
        found: dict[str, int] = {}
        for field, names in self.names.items():
            usual = (spelled.index(name) for name in names.split() if name in spelled)
            if (index := next((i for i in usual if i not in found.values()), None)) is not None:
                found[field] = index
        return found if any(set(fields) <= found.keys() for fields in self.needed) else None

    def knows(self, row: Sequence[str]) -> bool:
        """Whether every field is a column's name. A single letter is as likely a user's."""
        known = {name for names in self.names.values() for name in names.split() if len(name) > 1}
        return all(folded(field) in known and not field[-1].isdigit() for field in row)

    def advice(self) -> str:
        return "name the columns " + " or ".join(",".join(fields) for fields in self.needed)


class Table:
    """Columns of text, and the line that each row came from."""

    def __init__(self, reading: Reading, layout: Layout) -> None:
        self._reading = reading
        if reading.source.head.strip() and not reading.text.head:
            raise TraceError(f"{reading.source.name} is not a table of text; save it as CSV")
        lines = [text for frame in reading.text.lines() for text in frame["text"]]
        if line := reading.text.guessed_at:
            log.warning("%s is not UTF-8, and was read as Windows-1252", reading.where(line))
        start, delimiter, header, columns = _find_header(reading, lines, layout)
        needed = next(fields for fields in layout.needed if set(fields) <= columns.keys())
        self.lines: list[int] = []
        self._columns: dict[str, list[str]] = {field: [] for field in columns}
        for line, row in _records(reading, lines, start, delimiter):
            if row == header or (_COMMENT.match(lines[line - 1]) and width(row) <= columns[needed[1]]):
                continue
            if width(row) > (len(header) or len(columns)):
                raise reading.error(line, f"the row has too many fields; {layout.advice()}, and quote values")
            self.lines.append(line)
            for field, index in columns.items():
                self._columns[field].append(row[index] if index < len(row) else "")
        if not self.lines:
            raise TraceError(f"there are no {layout.what} in {reading.source.name}")
        self._numbers = Numbers(reading)
        for field in layout.numeric:
            self._numbers.learn(pl.Series(self._column(field)))

    def __contains__(self, field: str) -> bool:
        return field in self._columns

    def error(self, row: int, message: str) -> TraceError:
        return self._reading.error(self.lines[row], message)

    def optional(self, field: str, longest: int = MAX_USER) -> list[str | None]:
        values = [None if value in NOTHING else value for value in self._column(field)]
        for row, value in enumerate(values):
            if value and len(value) > longest:
                raise self.error(row, f"the {field} is too long; give at most {longest} characters")
        return values

    def texts(self, field: str, longest: int = MAX_USER) -> list[str]:
        values = self.optional(field, longest)
        if None in values:
            raise self.error(values.index(None), f"the {field} is missing; give it, or remove the row")
        return [value for value in values if value]

    def numbers(self, field: str, least: float, most: float) -> list[float | None]:
        """None where a row's field is empty."""
        values = pl.Series([value or None for value in self._column(field)], dtype=pl.String)
        values = values.str.replace("−", "-").str.strip_suffix("°")
        if most < 1000:  # so a comma can only be a decimal mark
            numbers = values.str.replace(",", ".").cast(pl.Float64, strict=False)
        else:
            numbers = self._numbers.read(values, pl.Series(self.lines))
        wrong = values.is_not_null() & ~numbers.is_between(least, most).fill_null(False)
        if (row := _first(wrong)) is not None:
            raise self.error(row, f'the {field} is "{values[row]}"; give a number from {least:g} to {most:g}')
        return numbers.to_list()

    def times(self, field: str) -> list[float]:
        """Seconds since 1970."""
        calendar, values = Calendar(self._reading.options.time_format), pl.Series(self.texts(field))
        frame = Times(self._reading, calendar).read(values, pl.Series(self.lines))
        if (row := _first(frame["time"].is_null())) is not None:
            raise self.error(row, f'"{values[row]}" is no time; write seconds, or 2024-05-23T14:58:00Z')
        times: list[float] = np.add(
            calendar.starts()[frame["day"].to_numpy()], frame["time"].to_numpy()
        ).tolist()
        return times

    def _column(self, field: str) -> list[str]:
        return self._columns.get(field) or [""] * len(self.lines)


@contextmanager
def open_table(path: os.PathLike[str], layout: Layout, options: ReadOptions | None) -> Iterator[Table]:
    """`options` are None for a command that has no flags for them."""
    try:
        with open_source(os.fspath(path)) as source:
            reading = Reading(source, options or ReadOptions())
            yield Table(reading, layout)
        for note in reading.remarks.notes:
            log.warning("%s", note)
    except TraceError as error:
        if options is None and "pass " in str(error):
            raise TraceError(f"{error} to `cellcache places`, or mend the file") from None
        raise


def _find_header(
    reading: Reading, lines: list[str], layout: Layout
) -> tuple[int, str, list[str], dict[str, int]]:
    """The lines before the rows, the delimiter, the header if any, and each field's column."""
    for number, line in enumerate(lines[:_SEARCHED_LINES], 1):
        for delimiter in DELIMITERS:
            header = split(line, delimiter)
            if (columns := layout.find(header)) and _shaped_alike(header, lines[number:], delimiter):
                return number, delimiter, header, columns
    rows = [(n, line) for n, line in enumerate(lines[:500], 1) if line.strip() and not _COMMENT.match(line)]
    if not rows:
        raise TraceError(f"there are no {layout.what} in {reading.source.name}")
    for delimiter in ("\t", ";", "|", ",", SPACES) if layout.in_order else ():
        if all(delimiter in line for _, line in rows[:2]):
            if layout.knows(split(rows[0][1], delimiter)):
                break  # a header that lacks a column
            return rows[0][0] - 1, delimiter, [], {field: index for index, field in enumerate(layout.names)}
    raise reading.error(rows[0][0], f"{rows[0][1][:60]!r} is no header for {layout.what}; {layout.advice()}")


def _shaped_alike(header: list[str], below: list[str], delimiter: str) -> bool:
    """Words of a title may happen to be the names of columns."""
    sample = [line for line in below[:20] if line.strip() and not _COMMENT.match(line)]
    return 2 * sum(2 <= len(split(line, delimiter)) <= len(header) + 1 for line in sample) >= len(sample)


def _records(
    reading: Reading, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Rows that hold anything, each with the line where it begins."""
    texts = (" ".join(line.split()) if delimiter == SPACES else line for line in lines[start:])
    reader = csv.reader((f"{text}\n" for text in texts), delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    try:
        for row in reader:
            if row and row[-1].endswith("\n"):
                raise csv.Error("a quote is not closed")
            if any(fields := [field.strip() for field in row]):
                yield line, fields
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise reading.error(line, f"{error}; mend the row's quotes") from None


def _first(mask: pl.Series) -> int | None:
    return int(mask.arg_true()[0]) if mask.any() else None
