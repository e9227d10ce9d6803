"""Frames of tidy rows, gathered into one trace in little more memory than its columns take."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.extents import Extents
from cellcache_loadgen.traces.ranges import TO_END
from cellcache_loadgen.traces.remarks import Remarks
from cellcache_loadgen.traces.rows import NAMED
from cellcache_loadgen.traces.times import Calendar
from cellcache_loadgen.traces.trace import Trace

STAND_INS = 1000
"""Made-up users, among whom rows without one are dealt at random: no planner can learn from them."""
_ABSENT = dict.fromkeys(NAMED, np.int32(-1)) | {"day": np.int32(0), "time": np.float64("nan")}
_ABSENT |= {"x": np.float64("nan"), "y": np.float64("nan")}
_ABSENT |= {"start": np.int64(0), "sent": np.int64(TO_END)}


class _Names:
    """Numbers names without making a Python string for each row."""

    def __init__(self) -> None:
        self._type = pl.Categorical(pl.Categories.random())
        self._kept = pl.Series([], dtype=self._type)  # polars forgets categories that no series uses

    def number(self, names: pl.Series) -> NDArray[np.int32]:
        return names.cast(self._type).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()

    def spell(self, numbers: NDArray[np.int32]) -> list[str]:
        return pl.Series(numbers, dtype=pl.UInt32).cat.to(self._type).cast(pl.String).to_list()


class Collector:
    """Takes frames from `Rows.tidy`, file after file."""

    def __init__(self, calendar: Calendar, remarks: Remarks) -> None:
        self.rows = 0
        self._calendar = calendar
        self._names = {field: _Names() for field in NAMED}
        self._parts: dict[str, list[tuple[int, NDArray[Any]]]] = {}
        self._extents = Extents(remarks)
        self._remarks = remarks

    def add(self, frame: pl.DataFrame) -> None:
        for field in _ABSENT.keys() & frame.columns:
            column = frame[field]
            if column.null_count() == len(column) or (field == "day" and column.max() == 0):
                continue
            if field in ("x", "y") and not ("x" in frame and "y" in frame):
                continue
            values = self._names[field].number(column) if field in NAMED else column.to_numpy()
            self._parts.setdefault(field, []).append((self.rows, values))
            if field == "object":
                self._extents.add(values, frame)
        self.rows += frame.height

    def trace(self, limit: int | None) -> Trace:
        """The rows in order of time, with names numbered as they first appear."""
        time = self._column("time")
        timed = time is not None
        time, order = (
            (np.arange(self.rows, dtype=np.float64), slice(None)) if time is None else self._sort(time)
        )
        columns: dict[str, Any] = {"time": time[:limit], "timed": timed}
        formers = {}
        for field in NAMED:
            if (column := self._column(field)) is not None:
                columns[field], formers[field] = _renumbered(column[order][:limit])
                columns[f"{field}s"] = self._names.pop(field).spell(formers[field])
        columns |= self._with_stand_ins(columns)
        start, sent = (
            None if (column := self._column(field)) is None else column[order][:limit]
            for field in ("start", "sent")
        )
        columns |= self._extents.settle(columns, formers["object"], start, sent)
        x, y = self._column("x"), self._column("y")
        if x is not None and y is not None:
            columns["position"] = np.column_stack((x[order][:limit], y[order][:limit]))
        if not timed:
            self._remarks.warn("there are no times, so rows count as a second apart")
        return Trace(**columns)

    def _column(self, field: str) -> NDArray[Any] | None:
        if not (parts := self._parts.pop(field, None)):
            return None
        column = np.full(self.rows, _ABSENT[field])
        for start, values in parts:
            column[start : start + len(values)] = values
        return column

    def _sort(self, time: NDArray[np.float64]) -> tuple[NDArray[np.float64], Any]:
        if np.isnan(time).any():
            raise TraceError(
                "only some of the rows have times; pass --columns time= to take all in file order"
            )
        if (day := self._column("day")) is not None:
            time += self._calendar.starts()[day]
        late = int(np.count_nonzero(time[1:] < time[:-1]))
        if not late:
            return time, slice(None)
        self._remarks.note(f"rows were sorted by time: {late:,} stood after a later one")
        # In a list that runs newest first, rows of one moment run backwards too.
        order = slice(None, None, -1) if (time[1:] <= time[:-1]).all() else np.argsort(time, kind="stable")
        return np.ascontiguousarray(time[order]), order

    def _with_stand_ins(self, columns: dict[str, Any]) -> dict[str, Any]:
        user = columns.get("user", np.full(len(columns["time"]), -1, dtype=np.int32))
        users = columns.get("users", [])
        if not (count := int(np.count_nonzero(user < 0))):
            return {}
        self._remarks.note(f"rows with no user are dealt among {STAND_INS:,} made-up ones: {count:,}")
        user[user < 0] = len(users) + np.random.default_rng(0).integers(STAND_INS, size=count, dtype=np.int32)
        return {
            "user": user,
            "users": users + [f"anonymous#{n}" for n in range(STAND_INS)],
            "stand_ins": STAND_INS,
        }


def _renumbered(column: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The column numbered by first appearance, and each new number's former one. -1 stays."""
    former = pl.Series(column).unique(maintain_order=True).to_numpy()
    former = former[former >= 0]
    new = np.full(int(column.max()) + 2, -1, dtype=np.int32)
    new[former] = np.arange(len(former))
    return new[column], former
