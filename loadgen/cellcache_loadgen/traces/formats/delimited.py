"""CSV and TSV, and tables separated by semicolons, bars or spaces."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.header import SPACES, Header, find_header, split, width
from cellcache_loadgen.traces.reading import Reading

_QUOTED = r' *"(?:[^"]|"")*" *'
_MOST_LINES = 50
"""That a quoted field may run over. Past them, its quote is taken for a stray one."""

_TEXT, _VALUES = pl.col("text"), pl.col("values")


def recognises(reading: Reading) -> int:
    return 0  # what no other format recognises is tried as a table


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    header = find_header(reading)
    if header.line:
        reading.use(header.names, header.columns)
    for number, line in enumerate(reading.text.head[: max(0, header.line - 1)], 1):
        if width(split(line, header.delimiter)) == width(header.names) > 1 and not line.startswith("#"):
            reading.skip("above the header", number)
    for frame in _records(reading, header):
        yield _fields(reading, header, frame)


def _records(reading: Reading, header: Header) -> Iterator[pl.DataFrame]:
    """The lines below the header, with those of one record joined."""
    mark = _mark(header)
    sound = rf'^(?:(?:{_QUOTED}| *(?:[^"{mark} ][^{mark}]*)?){mark})*$'
    waiting = None
    frames = reading.text.lines()
    frame = next(frames, None)
    while frame is not None:
        following = next(frames, None)
        frame = frame.filter(pl.col("line") > header.line)
        if header.delimiter == SPACES:
            frame = frame.with_columns(_TEXT.str.replace_all(r"\s+", " ").str.strip_chars())
        frame, waiting = frame if waiting is None else pl.concat([waiting, frame]), None
        if frame["text"].str.contains('"', literal=True).any():
            open_rows = (~(frame["text"] + header.delimiter).str.contains(sound)).arg_true().to_list()
            if open_rows:
                frame, waiting = _join(reading, header, frame, open_rows, sound, last=following is None)
        yield frame
        frame = following


def _join(
    reading: Reading, header: Header, frame: pl.DataFrame, open_rows: list[int], sound: str, *, last: bool
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """The frame with each open quote closed or its line left out, and the lines that need the next frame."""
    texts: list[str | None] = frame["text"].to_list()
    end = len(texts)
    for row in open_rows:
        if (record := texts[row]) is None or record.startswith("#"):
            continue
        if not last and row + _MOST_LINES >= len(texts):
            end = row
            break
        for final in range(row + 1, min(row + _MOST_LINES, len(texts))):
            record += f"\n{texts[final]}"
            if record.count('"') % 2 == 0 and re.match(sound, record + header.delimiter):
                texts[row : final + 1] = [record] + [None] * (final - row)
                break
        else:
            reading.skip("a quote that is not closed", frame["line"][row])
            texts[row] = None
    frame = frame.with_columns(text=pl.Series(texts, dtype=pl.String))
    return frame[:end].drop_nulls(), frame[end:]


def _fields(reading: Reading, header: Header, frame: pl.DataFrame) -> pl.DataFrame:
    mark, named = _mark(header), width(header.names)
    frame = frame.filter(_TEXT.str.contains(rf'[^\s"{mark}]'))
    quoted = frame["text"].str.contains('"', literal=True).any()
    if quoted:
        values = (_TEXT + header.delimiter).str.extract_all(rf"(?:{_QUOTED}|[^{mark}]*){mark}")
    else:
        values = _TEXT.str.split(header.delimiter)
    frame = frame.with_columns(values=values).with_columns(count=_VALUES.list.len())

    comment = _TEXT.str.contains(r"^\s*#")
    if any(column.index == 0 and field != "time" for field, column in header.columns.items()):
        comment &= pl.col("count") < max(named, 2)  # a name may begin with #
    frame = reading.drop(frame, comment, "a comment", expected=True)
    needed = max(column.index for column in header.columns.values()) + 1
    frame = reading.drop(frame, pl.col("count") < needed, "fewer fields than the header")
    if (frame["count"] > named).any():
        surplus = _VALUES.list.slice(len(header.names)).list.join("").str.contains(rf'[^\s"{mark}]')
        frame = reading.drop(frame, surplus, "more fields than the header")

    fields = {field: _VALUES.list.get(column.index) for field, column in header.columns.items()}
    frame = frame.select("line", **{f: _unquoted(v, header) if quoted else v for f, v in fields.items()})
    if not header.line:
        return frame
    name = header.names[header.columns["object"].index]
    if not frame["object"].str.contains_any([name], ascii_case_insensitive=True).any():
        return frame
    repeated = pl.all_horizontal(
        pl.col(field).str.strip_chars(" #").str.to_lowercase() == header.names[column.index].lower()
        for field, column in header.columns.items()
    )
    return reading.drop(frame, repeated, "the header again", expected=True)


def _unquoted(value: pl.Expr, header: Header) -> pl.Expr:
    value = value.str.strip_suffix(header.delimiter).str.strip_chars(" ")
    inner = value.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    return pl.when(value.str.starts_with('"')).then(inner).otherwise(value)


def _mark(header: Header) -> str:
    """The delimiter as it stands in a regular expression."""
    return f"\\u{ord(header.delimiter):04x}"
