"""The rows that any format gives, checked and brought to one form."""

import polars as pl

from cellcache_loadgen.traces.numbers import Numbers, Sizes
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.times import Calendar, Times

NAMED = ("user", "object", "cell", "type")
NOTHING = ["", "-", '""', "null", "NULL", "None", "N/A", "n/a", "#N/A", "NaN", "nan", "\\N"]
"""Ways to write that there is no value. Only the first two cannot be an object's name."""
_NO_SIZE = ["NA", "-1", "?", "unknown"]
_OTHER_METHODS = (
    r"(?i)^(?:HEAD|POST|PUT|DELETE|PATCH|OPTIONS|CONNECT|TRACE|PURGE|BAN"
    r"|PROPFIND|PROPPATCH|MKCOL|COPY|MOVE|LOCK|UNLOCK)$"
)
"""Listed, because a column named `method` may mean something else, such as a way to pay."""
_REQUEST_LINE = r"^(?P<method>[A-Z]+) +(?P<object>\S.*?) +HTTP/[\d.]+$"
_URL = r"^(?:/|https?://)"


class Rows:
    """Tidies one file's frames. What cannot be a request is counted with its reason."""

    def __init__(self, reading: Reading, calendar: Calendar) -> None:
        self._reading = reading
        self._times = Times(reading, calendar)
        self._sizes = Sizes(reading)
        self._places = Numbers(reading)
        self._misplaced = False

    def tidy(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Names as text, `day` and `time`, `size` in bytes, `x` and `y`: those that the frame has."""
        frame = _trimmed(frame)
        frame = self._reading.drop(frame, pl.col("object").is_null(), "no object")
        if "address" in frame and "user" not in self._reading.columns.given:
            frame = frame.with_columns(user=pl.coalesce("user", "address") if "user" in frame else "address")
        frame = self._served(frame)
        frame = self._keyed(frame)
        if "time" in frame:
            frame = self._timed(frame)
        if "size" in frame:
            frame = self._sized(frame)
        if "range_start" in frame and "range_end" in frame:
            frame = frame.with_columns(pl.col("range_start", "range_end").cast(pl.Int64, strict=False))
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
            frame = drop(frame, pl.col("method").str.contains(_OTHER_METHODS), "not a GET")
        if "status" in frame:
            status = pl.col("status")
            frame = frame.with_columns(status.str.extract(r"^([1-5]\d\d|000)\b").cast(pl.Int32))
            frame = drop(frame, ~status.is_in([200, 203, 206, 304]), "answered with an error or a redirect")
            if "size" in frame:
                frame = frame.with_columns(size=pl.when(status.ne_missing(304)).then("size"))
        return frame

    def _keyed(self, frame: pl.DataFrame) -> pl.DataFrame:
        """As in a cell, the viewer's `user` and `CMCD` parameters are no part of an object's name."""
        name = pl.col("object")
        if "query" in frame:
            whole = name + "?" + pl.col("query").str.strip_prefix("?")
            frame = frame.with_columns(
                pl.when(~name.str.contains("?", literal=True)).then(whole).fill_null(name)
            )
        if not frame["object"].str.contains("?", literal=True).any():
            return frame
        is_url = name.str.contains(_URL)
        user = pl.when(is_url).then(name.str.extract(r"[?&]user=([^&]+)"))
        if frame.select(user.is_not_null().any()).item():
            frame = frame.with_columns(user=pl.coalesce(user, "user") if "user" in frame else user)
        if self._reading.options.drop_query:
            key = name.str.replace(r"\?.*", "")
        else:
            key = name.str.replace(r"\?", "?&").str.replace_all(r"&(?:user|CMCD)=[^&]*", "")
            key = key.str.replace(r"\?&", "?").str.strip_suffix("?")
        return frame.with_columns(pl.when(is_url).then(key).otherwise(name))

    def _timed(self, frame: pl.DataFrame) -> pl.DataFrame:
        time = pl.col("time")
        if "date" in frame and frame["time"].dtype == pl.String:
            joined = pl.when(time.str.contains(r"^\d\d?:\d\d")).then(pl.col("date") + " " + time)
            frame = frame.with_columns(time=joined.otherwise(time))
        frame = self._reading.drop(frame, time.is_null(), "no time")
        frame = frame.with_columns(self._times.read(frame["time"], frame["line"]))
        return self._reading.drop(frame, time.is_null(), "a time that cannot be read (see --time-format)")

    def _sized(self, frame: pl.DataFrame) -> pl.DataFrame:
        size = pl.col("size")
        frame = frame.with_columns(given=pl.when(~size.cast(pl.String).is_in(_NO_SIZE)).then(size))
        frame = frame.with_columns(size=self._sizes.read(frame["given"], frame["line"]))
        return self._reading.drop(
            frame, size.is_null() & pl.col("given").is_not_null(), "a size that cannot be read"
        )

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


def _trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without outer space, and null where a value says that there is none."""
    numeric = {
        name
        for name in ("line", "time", "size", "x", "y")
        if name in frame and frame[name].dtype.is_numeric()
    }
    texts = [name for name in frame.columns if name not in numeric]
    frame = frame.with_columns(pl.col(texts).cast(pl.String).str.strip_chars())
    for name in {"time", "date", "size", "x", "y"}.intersection(texts):
        if (frame[name].str.len_bytes() != frame[name].str.len_chars()).any():
            frame = frame.with_columns(pl.col(name).str.normalize("NFKC"))  # full-width digits, narrow spaces
    return frame.with_columns(
        pl.when(~pl.col(name).is_in(NOTHING[:2] if name == "object" else NOTHING)).then(name)
        for name in texts
    )
