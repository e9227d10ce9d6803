"""Times in any common spelling, as seconds since 1970."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellcache_loadgen.traces.dates import DAY, ORDERS, Day, Order, read_day
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.numbers import Numbers
from cellcache_loadgen.traces.reading import Reading

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SPREADSHEET_1970 = 25_569
_LATEST = 1e11
"""In the year 5138 as seconds, and in 1973 as milliseconds."""
_CLOCK = (
    r"^(?:(?P<before>.*?)[\st:,_@-])??(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,:]\d+)?))?(?P<after>(?:[^\d:].*)?)$"
)
_OTHER_CLOCKS = {
    r"^(\d{8})[t_ -]?(\d\d)(\d\d)(\d\d)": "${1} ${2}:${3}:${4}",
    r"^(\d{8})[t_ -]?(\d\d)(\d\d)\b": "${1} ${2}:${3}",
    r"(\d,?[ t_])(\d\d?)[.-](\d\d)[.-](\d\d)\b": "${1}${2}:${3}:${4}",
    r"(\d,?[ t])(\d\d?)[.h](\d\d)$": "${1}${2}:${3}",
    r"(\d,? \d\d?)\s?([ap]m)\b": "${1}:00 ${2}",
}
_COMPACT_DATE = r"^(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?$"


class Calendar:
    """The days named in all files. Whether `03/04/21` is in March may show only in the last row."""

    def __init__(self, time_format: str | None) -> None:
        if time_format and "%" not in time_format and time_format not in (*ORDERS, *_PER_SECOND, "excel"):
            raise TraceError(
                f"--time-format {time_format!r} is not known; give dmy, mdy, ymd, s, ms, us, ns, excel,"
                " or a pattern such as '%d/%m/%Y %H:%M'"
            )
        self._orders = [order for order in ORDERS if order == time_format] or list(ORDERS)
        self._numbers: dict[tuple[str, str], int | None] = {}
        self._days = [Day(dict.fromkeys(ORDERS, 0))]  # day 0 is for times that need none
        self._seen = [""]

    def number(self, before: str, after: str, where: str) -> int | None:
        """The number of the day that these texts around a clock name, if they name one."""
        if (before, after) not in self._numbers:
            day = read_day(before, after)
            self._numbers[before, after] = len(self._days) if day else None
            if day:
                self._days.append(day)
                self._seen.append(f'{where}: "{before.strip()}"')
        return self._numbers[before, after]

    def half(self, number: int | None) -> str:
        return self._days[number].half if number else ""

    def starts(self) -> NDArray[np.float64]:
        """When each day began, under the one order of day, month and year that fits them all."""
        orders: list[Order] = self._orders
        narrowed = f"--time-format {orders[0]}"
        for day, seen in zip(self._days, self._seen, strict=True):
            fitting = [order for order in orders if order in day.starts]
            if not fitting:
                raise TraceError(
                    f"{seen} does not fit {narrowed}; pass a --time-format pattern, or mend the dates"
                )
            if fitting != orders:
                orders, narrowed = fitting, f"the order of day and month in {seen}"
        if len(orders) == 2 and "ymd" in orders and all("/" in seen for seen in self._unsure(orders)):
            orders = [order for order in orders if order != "ymd"]  # 23/05/13 is all but never year first
        for day, seen in zip(self._days, self._seen, strict=True):
            if len(starts := dict.fromkeys(day.starts[order] for order in orders)) > 1:
                dates = (f"{datetime.fromtimestamp(start + DAY / 2, UTC):%d %B %Y}" for start in starts)
                raise TraceError(
                    f"{seen} could be {' or '.join(dates)}; pass --time-format {' or '.join(orders)}"
                )
        return np.array([day.starts[orders[0]] for day in self._days], dtype=np.float64)

    def _unsure(self, orders: list[Order]) -> list[str]:
        pairs = zip(self._days, self._seen, strict=True)
        return [seen.rpartition(': "')[2] for day, seen in pairs if len({day.starts[o] for o in orders}) > 1]


class Times:
    """Reads one file's times."""

    def __init__(self, reading: Reading, calendar: Calendar) -> None:
        self._reading = reading
        self._calendar = calendar
        self._numbers = Numbers(reading)
        self._format = reading.options.time_format or ""
        self._unit = self._format if self._format in (*_PER_SECOND, "excel") else reading.units.get("time")

    def read(self, values: pl.Series, lines: pl.Series) -> pl.DataFrame:
        """`day`, a number in the calendar, and `time`, seconds since its start: null where unreadable."""
        frame = pl.DataFrame({"text": values, "line": lines})
        if "%" in self._format and values.dtype == pl.String:
            read = {text: _by_pattern(text, self._format) for text in values.drop_nulls().unique()}
            time = values.replace_strict(read, default=None, return_dtype=pl.Float64)
            return pl.DataFrame({"time": time}).with_columns(day=pl.lit(0, pl.Int32))
        if not self._unit and _compact_dates(values):
            frame = frame.with_columns(pl.col("text").cast(pl.String), time=pl.lit(None, pl.Float64))
        else:
            frame = frame.with_columns(time=self._counted(values, lines))
        rest = frame.filter(pl.col("time").is_null() & pl.col("text").is_not_null())
        if rest.is_empty() or rest["text"].dtype != pl.String:
            return frame.select("time", day=pl.lit(0, pl.Int32))
        written = self._written(rest.unique("text", keep="first", maintain_order=True))
        frame = frame.join(written, on="text", how="left", maintain_order="left")
        return frame.select(pl.coalesce("time", "clock"), pl.col("day").fill_null(0))

    def _counted(self, values: pl.Series, lines: pl.Series) -> pl.Series:
        if values.dtype == pl.String and all(part.str.contains(":").all() for part in (values[:1], values)):
            return pl.repeat(None, len(values), dtype=pl.Float64, eager=True)
        numbers = self._numbers.read(values, lines)
        if not self._unit and (known := numbers.drop_nulls().to_numpy()).size:
            middle = float(np.median(known))
            self._unit = next((unit for unit, count in _PER_SECOND.items() if middle / count < _LATEST), "ns")
            if known.min() > 30_000 and known.max() < 60_000:
                self._reading.warn(
                    "times were read as seconds; for a spreadsheet's days pass --time-format excel"
                )
        if self._unit == "excel":
            seconds = ((numbers - _SPREADSHEET_1970) * DAY).round(3)
        else:
            seconds = numbers / _PER_SECOND[self._unit or "s"]
        return seconds.set(~seconds.is_between(-_LATEST / 10, _LATEST).fill_null(True), None)

    def _written(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Clocks are read by column. What stands around them varies little, and is read once each."""
        text = frame["text"].str.to_lowercase()
        if not text.str.contains(":", literal=True).all():
            for pattern, usual in _OTHER_CLOCKS.items():
                text = text.zip_with(text.str.contains(":", literal=True), text.str.replace(pattern, usual))
        frame = frame.select("text", "line", lower=text, parts=text.str.extract_groups(_CLOCK)).unnest(
            "parts"
        )
        frame = frame.with_columns(
            pl.col("hour", "minute").cast(pl.Int32, strict=False).fill_null(0),
            pl.col("second").str.replace("[,:]", ".").cast(pl.Float64, strict=False).fill_null(0),
            pl.col("after").fill_null(""),
            before=pl.when(pl.col("hour").is_null()).then("lower").otherwise(pl.col("before").fill_null("")),
        )
        days = frame.unique(["before", "after"], keep="first", maintain_order=True).select(
            "before", "after", "line"
        )
        numbers = [
            self._calendar.number(before, after, self._reading.where(n)) for before, after, n in days.rows()
        ]
        days = days.with_columns(
            day=pl.Series(numbers, dtype=pl.Int32), half=pl.Series([self._calendar.half(n) for n in numbers])
        )
        half, hour = pl.col("half"), pl.col("hour")
        real = pl.col("day").is_not_null() & (hour <= 24) & (pl.col("minute") < 60) & (pl.col("second") < 61)
        hour = pl.when((half == "") | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
        clock = pl.when(real).then(hour * 3600 + pl.col("minute") * 60 + pl.col("second"))
        return frame.join(days, on=["before", "after"]).select("text", "day", clock=clock)


def _compact_dates(values: pl.Series) -> bool:
    """Whether the numbers are dates like 20130523145842. Stray texts among them have no say."""
    if not (values.dtype == pl.String or values.dtype.is_integer()):
        return False
    texts = values.head(2000).cast(pl.String)
    digits = texts.filter(texts.str.contains(r"^\d+$"))
    return len(digits) > 0 and digits.str.contains(_COMPACT_DATE).all()


def _by_pattern(text: str, pattern: str) -> float | None:
    try:
        moment = datetime.strptime(text, pattern)
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
