"""Logs whose lines have a fixed layout, read by regular expressions.

A group is named as nginx names that variable, so `Columns` finds fields in a layout as it does in a table's
header, and `--columns` works on both.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.reading import Reading

QUOTED = r'(?:[^"\\]|\\.)*'
"""What stands between two quotes."""
IP = r"(?:\d{1,3}(?:\.\d{1,3}){3}|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*)"
HOST_NAME = r"(?:[A-Za-z0-9-]+\.)+[A-Za-z]{2,}"
RANGES = {"http_range": r"\b(bytes=\d*-\d*)", "sent_http_content_range": r"\b(bytes \d+-\d+/[\d*]+)"}
"""Both headers can be told by their values, wherever a log puts them."""

_GROUP = re.compile(r"\(\?P<(\w+)>")


@dataclass(frozen=True)
class Layout:
    """One shape of line."""

    pattern: str
    extras: Mapping[str, str] = field(default_factory=dict)
    """Variables with no fixed place, each as a pattern of one group.

    They are sought in the group `rest` if there is one, and else in what follows the match.
    """

    @property
    def names(self) -> list[str]:
        return [name for name in _GROUP.findall(self.pattern) if name != "rest"] + list(self.extras)

    def extract(self, lines: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """For each line, whether it `fits`, and these variables."""
        wanted = {*names, "rest"}  # each group that captures costs time
        pattern = _GROUP.sub(lambda group: group[0] if group[1] in wanted else "(?:", self.pattern)
        groups = pl.col("text").str.extract_groups(f"(?P<fits>){pattern}").struct.unnest()
        frame = lines.select(groups)
        if wanted & self.extras.keys() and "rest" not in frame:  # far quicker than a group over the rest
            frame = frame.with_columns(rest=lines["text"].str.replace(f"^.*?(?:{self.pattern})", ""))
        for name in wanted & self.extras.keys():
            frame = frame.with_columns(pl.col("rest").str.extract(self.extras[name]).alias(name))
        return frame.with_columns(pl.col("fits").is_not_null())


class LineFormat:
    """A format of one or more layouts. A line is read by the first that fits it."""

    def __init__(self, title: str, *layouts: Layout) -> None:
        self._title = title
        self._layouts = layouts

    def recognises(self, reading: Reading) -> int:
        lines = pl.Series([line[:8000].strip() for line in reading.text.head], dtype=pl.String)
        return max(int(lines.str.contains(layout.pattern).sum()) for layout in self._layouts)

    def read(self, reading: Reading) -> Iterator[pl.DataFrame]:
        variables = self._variables(reading)
        text = pl.col("text")
        for frame in reading.text.lines():
            unread = frame.with_columns(text.str.strip_chars()).filter(text != "", ~text.str.starts_with("#"))
            parts = []
            for layout in self._layouts:
                own = {field: name for field, name in variables.items() if name in layout.names}
                found = layout.extract(unread, list(own.values()))
                parts.append(found.select(line=unread["line"], **own).filter(found["fits"]))
                if (unread := unread.filter(~found["fits"])).is_empty():
                    break
            else:
                reading.skip(f"not a line of {self._title}", unread["line"][0], unread.height)
            rows = pl.concat(parts, how="diagonal").sort("line")
            yield _successful_gets(reading, rows, variables)

    def _variables(self, reading: Reading) -> dict[str, str]:
        """For each field, the variable that holds it."""
        names = list(dict.fromkeys(name for layout in self._layouts for name in layout.names))
        if reading.columns.numbered:
            raise TraceError(
                f"{reading.source.name} is {self._title}, whose fields have names and no numbers; give"
                f" --columns some of {', '.join(names)}, or pass --format csv to read it as a table"
            )
        found = reading.columns.require(names, reading.source.name)
        return {field: names[column.index] for field, column in found.items()}


def _successful_gets(reading: Reading, rows: pl.DataFrame, variables: Mapping[str, str]) -> pl.DataFrame:
    """In a log, unlike a table, a missing method or status is a failure, and `-` for the bytes means none."""
    if variables["object"] == "request":
        request = rows["object"].str.replace(r"\s+(?i:HTTP)/[\d.]+\s*$", "")
        words = request.str.replace(r"\s", " ").str.splitn(" ", 2).struct.unnest()
        rows = rows.with_columns(method=words[:, 0], object=words[:, 1])
    if "method" in rows:
        rows = reading.drop(
            rows, pl.col("method").str.to_uppercase().ne_missing("GET"), "not a GET", expected=True
        )
    return rows.with_columns(pl.col(name).replace("-", "0") for name in ("status", "sent") if name in rows)
