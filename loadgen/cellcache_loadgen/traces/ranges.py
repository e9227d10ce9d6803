"""Which bytes of its object a row sent, from whichever fields the log has."""

import polars as pl

from cellcache_loadgen.traces.numbers import Sizes
from cellcache_loadgen.traces.reading import Reading

UNPLACED = -1
"""As a `start`: the response was partial, and the log does not say which part it was."""
FROM_END = -2
"""As a `start`: the last bytes of the object, as `Range: bytes=-500` asks for."""
TO_END = -1
"""As `sent`: all from the start to the object's end."""

NUMBERS = ("size", "sent", "length", "range_start", "range_end")
_NO_NUMBER = ["NA", "-1", "?", "unknown"]
_RANGE = (
    r"^(?i:bytes(?:=|%3D| ))?\s*(?P<first>\d{0,15})-(?P<last>\d{0,15})"
    r"(?:/(?P<total>\d{1,15})|(?P<more>\s*,)|/\*|$)"
)


class Ranges:
    """Reads one file's sizes and ranges."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._readers = {field: Sizes(reading, field) for field in NUMBERS}

    def read(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with `size` where a row states it, and `start` and `sent` if rows may be parts."""
        for field in NUMBERS:
            if field in frame:
                frame = self._numbers(frame, field)
        if not {*NUMBERS[1:], "range", "content_range", "status"}.intersection(frame.columns):
            return frame
        absent = [field for field in (*NUMBERS, "status") if field not in frame]
        frame = frame.with_columns(pl.lit(None, pl.Int64).alias(field) for field in absent)
        backwards = pl.col("range_end") < pl.col("range_start") - 1
        frame = self._reading.drop(frame, backwards, "a range that ends before it starts")
        endless = pl.all_horizontal(pl.col("range_end", "sent", "length").is_null())
        if frame.select((endless & pl.col("range_start").is_not_null()).any()).item():
            self._reading.warn(
                "ranges with a start and no end run to their objects' ends; see --columns range_end=NAME"
            )
        return _spans(_with_headers(frame))

    def _numbers(self, frame: pl.DataFrame, field: str) -> pl.DataFrame:
        text = pl.col(field).cast(pl.String)
        frame = frame.with_columns(given=pl.when(~text.is_in(_NO_NUMBER)).then(field))
        numbers = self._readers[field].read(frame["given"], frame["line"])
        if field == "range_end":  # a trace writes "no byte" as 0 to -1
            numbers = numbers.set(frame.select(text.eq_missing("-1")).to_series(), -1)
        unread = pl.col(field).is_null() & pl.col("given").is_not_null()
        what = "range" if field.startswith("range") else "size"
        return self._reading.drop(
            frame.with_columns(numbers.alias(field)), unread, f"a {what} that cannot be read"
        )


def _with_headers(frame: pl.DataFrame) -> pl.DataFrame:
    """Fill `range_start`, `range_end` and `size` from `Content-Range`, then from `Range`."""
    start, end = pl.col("range_start"), pl.col("range_end")
    honoured = pl.col("status").fill_null(206) == 206  # a server may answer a range with the whole
    for field in ("content_range", "range"):
        if field not in frame or frame[field].null_count() == frame.height:
            continue
        frame = frame.with_columns(header=pl.when(honoured).then(pl.col(field).str.extract_groups(_RANGE)))
        first, last, total = (
            pl.col("header").struct.field(name).cast(pl.Int64, strict=False)
            for name in ("first", "last", "total")
        )
        suffix = start.is_null() & first.is_null() & last.is_not_null()
        # Several ranges count as one of their total length, from where the first begins.
        single = pl.col("header").struct.field("more").is_null() & (last >= first)
        frame = frame.with_columns(
            range_start=pl.when(suffix).then(FROM_END).otherwise(start.fill_null(first)),
            range_end=pl.when(start.is_null() & single).then(last).otherwise(end),
            sent=pl.when(suffix).then(pl.min_horizontal("sent", last)).otherwise("sent"),
            size=total.fill_null(pl.col("size")),
        )
        frame = frame.with_columns(
            range_end=pl.when(end >= pl.col("size")).then(pl.col("size") - 1).otherwise(end)
        )
    return frame


def _spans(frame: pl.DataFrame) -> pl.DataFrame:
    status, size, first = pl.col("status"), pl.col("size"), pl.col("range_start")
    length = pl.when(pl.col("length") > 0).then("length")
    # A count of bytes may include the headers, and falls short if the viewer left. So the least is right.
    sent = pl.min_horizontal("sent", length, pl.col("range_end") - first.fill_null(0) + 1)
    partial = status.eq_missing(206) & first.is_null() & pl.col("range_end").is_null()
    unchanged = status.eq_missing(304)
    whole = status.is_in([200, 203]) & first.fill_null(0).eq(0) & pl.col("range_end").is_null()
    return frame.with_columns(
        start=pl.when(unchanged).then(0).when(partial).then(UNPLACED).otherwise(first.fill_null(0)),
        sent=pl.when(unchanged).then(0).otherwise(sent.fill_null(TO_END)),
        size=pl.when(unchanged & (size == 0))
        .then(None)
        .otherwise(size.fill_null(pl.when(whole).then(length))),
    )
