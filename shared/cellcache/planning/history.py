"""Past requests as columns: all that a strategy knows of its users."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cellcache.messages import Position, Request
from cellcache.planning.errors import PlanningError
from cellcache.planning.surroundings import Surroundings

Indices = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Row = tuple[float, str | None, str, int | None, str | None, Position | None, str | None]
"""Time, user, key, size, cell, position and type."""

UNKNOWN = -1
"""In a column of indices: the request did not say."""


@dataclass(frozen=True, eq=False)
class History:
    """One row a request. Singular names are columns; each plural lists what its column's indices mean."""

    user: Indices
    object: Indices
    time: Floats
    """Seconds."""
    users: Sequence[str]
    objects: Sequence[str]
    """Keys, such as `/films/a.mp4`."""
    sizes: Indices
    """Bytes of each of `objects`; 0 where unknown."""
    cell: Indices | None = None
    cells: Sequence[str] = ()
    position: Floats | None = None
    """Two numbers a row; NaN where unknown."""
    type: Indices | None = None
    types: Sequence[str] = ()
    surroundings: Surroundings = field(default_factory=Surroundings)

    def __post_init__(self) -> None:
        for name in ("user", "object", "cell", "position", "type"):
            column = getattr(self, name)
            if column is not None and len(column) != len(self):
                raise PlanningError(f"history.{name} has {len(column)} rows, but time has {len(self)}")
        _check_indices("object", self.object, 0, len(self.objects))
        _check_indices("user", self.user, UNKNOWN, len(self.users))
        _check_indices("cell", self.cell, UNKNOWN, len(self.cells))
        _check_indices("type", self.type, UNKNOWN, len(self.types))
        if not np.isfinite(self.time).all():
            raise PlanningError("history.time holds a number that is not finite; give seconds")
        if len(self.sizes) != len(self.objects) or not (np.isfinite(self.sizes) & (self.sizes >= 0)).all():
            raise PlanningError("history.sizes needs a size of 0 or more for each object; use 0 for unknown")
        if self.position is not None and np.isinf(self.position).any():
            raise PlanningError("history.position holds an infinite number; use NaN for unknown")
        if not all(0 <= tie.weight < np.inf for tie in self.surroundings.ties):
            raise PlanningError("history.surroundings.ties holds a weight that is negative or not finite")

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def from_requests(cls, requests: Iterable[Request] = ()) -> Self:
        """Build the columns from reported requests; with none, an empty history."""
        return cls.from_rows((r.time, r.user, r.object, r.size, r.cell, r.position, r.type) for r in requests)

    @classmethod
    def from_rows(cls, rows: Iterable[Row]) -> Self:
        """The same from plain tuples. They are read one at a time, so they may come from a cursor."""
        user, object_, cell, type_ = _Names(), _Names(), _Names(), _Names()
        times, row_sizes, positions = array("d"), array("q"), array("d")
        for time, who, key, size, at, position, kind in rows:
            times.append(time)
            user.append(who)
            object_.append(key)
            row_sizes.append(size or 0)
            cell.append(at)
            positions.extend(position or (np.nan, np.nan))
            type_.append(kind)
        sizes = np.zeros(len(object_.numbers), np.int64)
        np.maximum.at(sizes, np.asarray(object_.column), np.asarray(row_sizes))
        return cls(
            user=np.asarray(user.column),
            object=np.asarray(object_.column),
            time=np.asarray(times),
            users=list(user.numbers),
            objects=list(object_.numbers),
            sizes=sizes,
            cell=np.asarray(cell.column) if cell.numbers else None,
            cells=list(cell.numbers),
            position=None if np.isnan(positions).all() else np.reshape(positions, (-1, 2)),
            type=np.asarray(type_.column) if type_.numbers else None,
            types=list(type_.numbers),
        )

    def take(self, rows: Indices | NDArray[np.bool_] | slice) -> Self:
        """Some of the rows. The lists of names stay as they are."""
        return replace(
            self,
            user=self.user[rows],
            object=self.object[rows],
            time=self.time[rows],
            cell=None if self.cell is None else self.cell[rows],
            position=None if self.position is None else self.position[rows],
            type=None if self.type is None else self.type[rows],
        )

    def in_order(self) -> Self:
        """Rows by time, users and objects numbered as they first appear, and unused names dropped.

        Plans are made from this form, so that neither the spelling nor the numbering of names changes them.
        """
        timely = self.take(np.argsort(self.time, kind="stable"))
        user, kept_users = _renumber(timely.user, len(self.users))
        object_, kept_objects = _renumber(timely.object, len(self.objects))
        return replace(
            timely,
            user=user,
            object=object_,
            users=[self.users[i] for i in kept_users.tolist()],
            objects=[self.objects[i] for i in kept_objects.tolist()],
            sizes=self.sizes[kept_objects],
        )


def _check_indices(name: str, column: Indices | None, least: int, count: int) -> None:
    if column is not None and len(column) and not least <= column.min() <= column.max() < count:
        raise PlanningError(f"history.{name} holds an index that is not in history.{name}s")


class _Names:
    """A column of names, numbered as they first appear."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.column = array("i")

    def append(self, name: str | None) -> None:
        self.column.append(self.numbers.setdefault(name, len(self.numbers)) if name else UNKNOWN)


def _renumber(column: Indices, count: int) -> tuple[Indices, Indices]:
    """The column numbered by first appearance, and the old index of each new one."""
    first = np.full(count + 1, len(column))  # here and in `new`, the spare last entry is UNKNOWN's
    np.minimum.at(first, column, np.arange(len(column)))
    used = np.flatnonzero(first[:-1] < len(column))
    kept = used[np.argsort(first[used])]
    new = np.full(count + 1, UNKNOWN, np.int32)
    new[kept] = np.arange(len(kept))
    return new[column], kept
