"""Past requests as columns: all that a strategy knows of its users."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cellcache.messages import Request
from cellcache.planning.errors import PlanningError

Indices = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]

UNKNOWN = -1
"""In a column of indices: the request did not say."""


class Tie(NamedTuple):
    """How strongly `user` is tied to `other`. The other direction is a tie of its own."""

    user: str
    other: str
    strength: float = 1.0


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
    ties: Sequence[Tie] = ()
    """Given by the operator, never inferred."""
    user_types: Mapping[str, str] = field(default_factory=dict)
    """Types given by the operator, by user."""
    presence: Mapping[str, str] = field(default_factory=dict)
    """The cell that each user stands in now, where the operator says."""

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
        if not all(0 <= tie.strength < np.inf for tie in self.ties):
            raise PlanningError("history.ties holds a strength that is negative or not finite")

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def from_requests(cls, requests: Iterable[Request] = ()) -> Self:
        """Build the columns from reported requests; with none, an empty history."""
        rows = list(requests)
        user, users = _number(row.user for row in rows)
        object_, objects = _number(row.object for row in rows)
        cell, cells = _number(row.cell for row in rows)
        type_, types = _number(row.type for row in rows)
        sizes = np.zeros(len(objects), np.int64)
        np.maximum.at(sizes, object_, np.array([row.size or 0 for row in rows], np.int64))
        placed = any(row.position for row in rows)
        return cls(
            user=user,
            object=object_,
            time=np.array([row.time for row in rows], float),
            users=users,
            objects=objects,
            sizes=sizes,
            cell=cell if cells else None,
            cells=cells,
            position=np.array([row.position or (np.nan, np.nan) for row in rows]) if placed else None,
            type=type_ if types else None,
            types=types,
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


def _number(names: Iterable[str | None]) -> tuple[Indices, list[str]]:
    numbers: dict[str, int] = {}
    column = [numbers.setdefault(name, len(numbers)) if name else UNKNOWN for name in names]
    return np.array(column, np.int32), list(numbers)


def _renumber(column: Indices, count: int) -> tuple[Indices, Indices]:
    """The column numbered by first appearance, and the old index of each new one."""
    values, first = np.unique(column[column != UNKNOWN], return_index=True)
    kept = values[np.argsort(first)]
    new = np.full(count + 1, UNKNOWN, np.int32)  # the spare last entry maps UNKNOWN to itself
    new[kept] = np.arange(len(kept))
    return new[column], kept
