"""Finding a delimited table's header and delimiter among titles and comments."""

import csv
import re
from dataclasses import dataclass

from cellcache_loadgen.traces.columns import Column, Columns
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.reading import Reading

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
DELIMITERS = (",", "\t", ";", "|", SPACES)
_SPELLED = {"tab": "\t", "\\t": "\t", "space": SPACES}
_COMMENT = re.compile(r'^(\s*"?)\s*(?:#+|//|%|--)\s*(?:(?:fields|columns)\s*:\s*)?', re.IGNORECASE)
_SEARCHED_LINES = 200
_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class Header:
    """How to read a table."""

    line: int
    """0 for a table with no header."""
    delimiter: str
    names: list[str]
    columns: dict[str, Column]


def split(line: str, delimiter: str) -> list[str]:
    """The fields of one line."""
    if delimiter == SPACES:
        line = line.strip().replace("\t", " ")
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def find_header(reading: Reading) -> Header:
    """Of the first lines, the one that names most fields and has the shape of the rows below it."""
    lines = reading.text.head
    delimiters = _delimiters(reading.options.delimiter)
    named = Columns(None)
    named.given = {f: name for f, name in reading.columns.given.items() if f not in reading.columns.numbered}
    best: tuple[tuple[bool, int], int, str, list[str]] | None = None
    for delimiter in delimiters:
        rows = [split(line, delimiter) for line in lines]
        for index, line in enumerate(lines[:_SEARCHED_LINES]):
            if not any(map(str.isalpha, line)) or (best and best[0] >= (True, 2) and index >= best[1] + 5):
                continue
            names = _names(line, delimiter, rows[index + 1 :])
            if any(name[:1].isdigit() for name in names) and len(named.find(names)) < 2:
                continue  # a row of data in which some value happens to be a column's name
            if known := len(named.find(names)):
                score = _fits(names, rows[index + 1 :]), known
                if best is None or score > best[0]:
                    best = score, index + 1, delimiter, names
    if best is not None:
        _, number, delimiter, names = best
        return Header(number, delimiter, names, reading.columns.require(names, reading.where(number)))
    return _without_header(reading, delimiters)


def _names(line: str, delimiter: str, below: list[list[str]]) -> list[str]:
    names = split(_COMMENT.sub(r"\1", line), delimiter)
    return names if _fits(names, below) else max(names, split(line, delimiter), key=lambda n: _fits(n, below))


def _fits(names: list[str], below: list[list[str]]) -> bool:
    sample = [row for row in below[: _SAMPLE_ROWS * 2] if any(row) and not row[0].startswith("#")]
    alike = sum(len(row) == len(names) or width(row) == width(names) for row in sample)
    return alike * 2 >= len(sample)


def width(row: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return max((index + 1 for index, field in enumerate(row) if field), default=0)


def _without_header(reading: Reading, delimiters: tuple[str, ...]) -> Header:
    rows = [
        (n, line) for n, line in enumerate(reading.text.head, 1) if line.strip() and not _COMMENT.match(line)
    ]
    if not rows:
        raise TraceError(f"there are no requests in {reading.source.name}")
    sample = [line for _, line in rows[:_SAMPLE_ROWS]]
    delimiter = next(
        (d for d in delimiters if sum(d in line for line in sample) * 2 > len(sample)), delimiters[0]
    )
    columns = reading.columns.numbered
    if "object" not in columns or len(columns) < sum(map(bool, reading.columns.given.values())):
        number, line = next((row for row in rows if delimiter in row[1]), rows[0])
        if reading.columns.given:
            reading.columns.require(split(line, delimiter), reading.where(number))
        raise reading.error(
            number,
            f"{line[:60]!r} is in no known format and names no known column; for an nginx log, pass"
            " its --log-format; for a table, pass"
            " --columns object=NAME, or numbers where there is no header: --columns time=1,user=2,object=3",
        )
    widths = [len(split(line, delimiter)) for line in sample]
    count = max(widths, key=widths.count)
    if (needed := max(column.index for column in columns.values()) + 1) > count:
        raise reading.error(rows[0][0], f"--columns names column {needed}, but the rows have {count}")
    return Header(0, delimiter, [str(n + 1) for n in range(count)], columns)


def _delimiters(option: str | None) -> tuple[str, ...]:
    if option is None:
        return DELIMITERS
    delimiter = _SPELLED.get(option.lower(), option)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise TraceError(f"--delimiter {option!r} is not usable; give one character, tab or space")
    return (delimiter,)
