"""The rows that any format gives, checked and brought to one form."""

import polars as pl

from cellcache_loadgen.traces.keys import Keys
from cellcache_loadgen.traces.numbers import Numbers
from cellcache_loadgen.traces.ranges import NUMBERS, Ranges
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.times import Calendar, Times
from cellcache_loadgen.traces.viewers import Viewers

NAMED = ("user", "object", "cell", "type")
NOTHING = ["", "-", '""', "null", "NULL", "None", "N/A", "n/a", "#N/A", "NaN", "nan", "\\N"]
"""Ways to write that there is no value. Only the first two cannot be an object's name."""
_OTHER_METHODS = (
    r"(?i)^(?:HEAD|POST|PUT|DELETE|PATCH|OPTIONS|CONNECT|TRACE|PURGE|BAN"
    r"|PROPFIND|PROPPATCH|MKCOL|COPY|MOVE|LOCK|UNLOCK)$"
)
"""Listed, because a column named `method` may mean something else, such as a way to pay."""
_REQUEST_LINE = r"^(?P<method>[A-Z]+) +(?P<object>\S.*?) +HTTP/[\d.]+$"
_STATUS = r"^(?:[A-Z_]+/)?(-?\d{1,9})\b"


class Rows:
    """Tidies one file's frames. What cannot be a request is counted with its reason."""

    def __init__(self, reading: Reading, calendar: Calendar, keys: Keys) -> None:
        self._reading = reading
        self._times = Times(reading, calendar)
        self._keys = keys
        self._viewers = Viewers(reading)
        self._ranges = Ranges(reading)
        self._places = Numbers(reading)
        self._misplaced = False

    def tidy(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Names as text, `day` and `time`, `size`, `start` and `sent`, `x` and `y`: those that it has."""
        frame = _trimmed(frame)
        frame = self._reading.drop(frame, pl.col("object").is_null(), "no object")
        frame = self._served(frame)
        if frame.is_empty():
            return frame
        frame = self._viewers.identify(_with_query(frame))
        frame = frame.with_columns(object=self._keys.name(frame))
        if "time" in frame:
            frame = self._timed(frame)
        frame = self._ranges.read(frame)
        if "x" in frame and "y" in frame:
            frame = self._placed(frame)
        return frame

    def _served(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Only what a cache could have answered: GETs that succeeded."""
        drop = self._reading.drop
        if frame["object"].str.contains(" HTTP/", literal=True).any():
            parts = frame["object"].str.extract_groups(_REQUEST_LINE).struct.unnest()
            method = parts["method"].fill_null(frame["method"]) if "method" in frame else parts["method"]
            frame = frame.with_columns(parts["object"].fill_null(frame["object"]), method)
        if "method" in frame:
            frame = drop(frame, pl.col("method").str.contains(_OTHER_METHODS), "not a GET", expected=True)
        if "status" in frame:
            status = pl.col("status")
            code = frame["status"].cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)
            if code.null_count() > frame["status"].null_count():  # as in `200 OK` or `TCP_HIT/200`
                code = code.fill_null(frame["status"].str.extract(_STATUS).cast(pl.Int64))
            frame = frame.with_columns(code)
            unserved = ~status.is_in([200, 203, 206, 304])
            frame = drop(frame, unserved, "answered with an error or a redirect", expected=True)
        return frame

    def _timed(self, frame: pl.DataFrame) -> pl.DataFrame:
        time = pl.col("time")
        if "date" in frame and frame["time"].dtype == pl.String:
            joined = pl.when(time.str.contains(r"^\d\d?:\d\d")).then(pl.col("date") + " " + time)
            frame = frame.with_columns(time=joined.otherwise(time))
        frame = self._reading.drop(frame, time.is_null(), "no time")
        frame = frame.with_columns(self._times.read(frame["time"], frame["line"]))
        return self._reading.drop(frame, time.is_null(), "a time that cannot be read (see --time-format)")

    def _placed(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A request is still one without its position, so its row is kept."""
        for axis in "xy":
            self._places.learn(frame[axis])
        for axis in "xy":
            metres = self._places.read(frame[axis], frame["line"])
            if not self._misplaced and (lost := metres.is_null() & frame[axis].is_not_null()).any():
                self._misplaced = True
                line, text = frame.filter(lost).select("line", axis).row(0)
                self._reading.note(
                    f'line {line}: the {axis} "{text}" is no number; such rows have no position'
                )
            frame = frame.with_columns(metres)
        return frame


def _with_query(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with a query that has a field of its own joined to the object."""
    if "query" not in frame:
        return frame
    name = pl.col("object")
    whole = name + "?" + pl.col("query").str.strip_prefix("?")
    return frame.with_columns(pl.when(~name.str.contains("?", literal=True)).then(whole).fill_null(name))


def _trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without outer space, and null where a value says that there is none."""
    numeric = {
        name
        for name in ("line", "time", *NUMBERS, "x", "y")
        if name in frame and frame[name].dtype.is_numeric()
    }
    texts = [name for name in frame.columns if name not in numeric]
    frame = frame.with_columns(pl.col(texts).cast(pl.String).str.strip_chars())
    for name in {"time", "date", *NUMBERS, "status", "x", "y"}.intersection(texts):
        if (frame[name].str.len_bytes() != frame[name].str.len_chars()).any():
            frame = frame.with_columns(pl.col(name).str.normalize("NFKC"))  # full-width digits, narrow spaces
    return frame.with_columns(
        pl.when(~pl.col(name).is_in(NOTHING[:2] if name == "object" else NOTHING)).then(name)
        for name in texts
    )
