"""Numbers as different countries and spreadsheets write them."""

import polars as pl

from cellcache.sizes import SizeError, parse_size
from cellcache_loadgen.traces.reading import Reading

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
"""`1,234`: a thousand and more, or one and a bit."""
_NUMERIC = r"^[-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?$"


class Numbers:
    """Reads columns of one file, and learns their decimal mark."""

    def __init__(self, reading: Reading, *, whole: bool = False) -> None:
        self._reading = reading
        self._whole = whole
        self._mark: str | None = reading.options.decimal

    def learn(self, values: pl.Series) -> None:
        """Take the decimal mark from these texts if they show it, for columns whose own do not."""
        if self._mark is None and values.dtype == pl.String:
            values = _ungrouped(values)
            self._mark = _shown_mark(values.filter(values.str.contains(_NUMERIC)))

    def read(self, values: pl.Series, lines: pl.Series) -> pl.Series:
        """Floats, and null for what is no finite number."""
        numbers = values.cast(pl.Float64, strict=False)
        if values.dtype == pl.String and not self._plain(values, numbers):
            values = _ungrouped(values)
            values = values.set(~values.str.contains(_NUMERIC).fill_null(False), None)
            mark = self._mark = self._mark or _shown_mark(values)
            mark = mark or self._likely_mark(values, lines)
            grouped = rf"^[-+]?\d{{1,3}}(?:\{_OTHER[mark]}\d{{2,3}})*\{_OTHER[mark]}\d{{3}}(?:\{mark}\d*)?$"
            stray = values.str.contains(_OTHER[mark], literal=True) & ~values.str.contains(grouped)
            values = values.set(stray.fill_null(False), None).str.replace_all(_OTHER[mark], "", literal=True)
            numbers = values.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        return numbers.set(~numbers.is_finite().fill_null(True), None)

    def _plain(self, values: pl.Series, numbers: pl.Series) -> bool:
        if numbers.null_count() > values.null_count():
            return False
        return (self._mark != "," and not self._whole) or not values.str.contains(".", literal=True).any()

    def _likely_mark(self, values: pl.Series, lines: pl.Series) -> str:
        """No value shows the mark. Whole numbers have no fractions, and programs write points."""
        unsure = values.str.contains(_EITHER).fill_null(False)
        if not unsure.any():
            return "."
        value, line = values.filter(unsure)[0], lines.filter(unsure)[0]
        if self._whole and not values.filter(unsure).str.ends_with("000").all():
            self._reading.note(f'line {line}: "{value}" was read as {value[:-4]}{value[-3:]}; see --decimal')
            self._mark = _OTHER[value[-4]]
            return self._mark
        if not self._whole and value[-4] == ".":
            return "."
        raise self._reading.error(
            line, f'"{value}" could have thousands or decimals; pass --decimal with the decimal mark, . or ,'
        )


def _ungrouped(values: pl.Series) -> pl.Series:
    """Without the separators that can only stand between thousands, and with a plain minus."""
    for _ in range(2):  # matches overlap
        values = values.str.replace_all(r"(\d)[\s'’_](\d{3})", "${1}${2}")
    return values.str.replace("−", "-", literal=True)


def _shown_mark(values: pl.Series) -> str | None:
    """The decimal mark that most values allow and the other does not."""
    sure = values.filter(~values.str.contains(_EITHER))
    votes = {
        mark: sure.str.contains(rf"^[^{mark}]*\{mark}\d*(?:[eE].*)?$|\{other}\d+\{other}").sum()
        for mark, other in _OTHER.items()
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


class Sizes:
    """Reads one file's sizes: numbers in the header's unit, or texts like `1.5 MB`."""

    def __init__(self, reading: Reading, field: str) -> None:
        self._reading = reading
        self._unit = parse_size("1" + reading.units.get(field, ""))
        self._numbers = Numbers(reading, whole=self._unit == 1)

    def read(self, values: pl.Series, lines: pl.Series) -> pl.Series:
        """Bytes, and null for what is no size."""
        sizes = self._numbers.read(values, lines) * self._unit
        if self._unit == 1 and (broken := (sizes % 1 != 0).fill_null(False)).any():
            raise self._reading.error(
                lines.filter(broken)[0],
                f'"{values.filter(broken)[0]}" is no whole number of bytes; name the unit, as in size_mb',
            )
        if values.dtype == pl.String and sizes.null_count() > values.null_count():
            spelled = {text: _spelled(text) for text in values.filter(sizes.is_null()).drop_nulls().unique()}
            sizes = sizes.fill_null(values.replace_strict(spelled, default=None, return_dtype=pl.Float64))
        return sizes.set(~sizes.is_between(0, 2**48).fill_null(True), None).round().cast(pl.Int64)


def _spelled(text: str) -> float | None:
    text = text.lower().removesuffix("ytes")
    whole, comma, rest = text.partition(",")
    if comma and not rest[:3].isdigit():
        text = f"{whole}.{rest}"
    try:
        return float(parse_size(text))
    except (SizeError, OverflowError):
        return None
