"""A sequence of requests, held as columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from cellcache import synthetic
from cellcache.sizes import KIB
from cellcache_loadgen.traces.errors import TraceError

if TYPE_CHECKING:
    from cellcache.planning import History

DEFAULT_OBJECT_SIZE = 256 * KIB
"""The size of every object of a trace that has no sizes."""
_LONGEST_NAME = 400
"""Quoted, a character may take twelve."""
_COLUMNS = ("time", "user", "object", "range_start", "range_end", "cell", "type", "position")


@dataclass(frozen=True)
class Skipped:
    """The rows left out for one reason."""

    rows: int
    first: str
    """Where the first of them stands, as `access.log line 12`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """Requests in order of time. The columns hold indices into the lists of names.

    A part of a trace shares the lists of the whole, so an index means the same in every part.
    """

    time: NDArray[np.float64]
    """Seconds since 1970, or since any start. Without times, rows are a second apart."""
    user: NDArray[np.int32]
    object: NDArray[np.int32]
    users: Sequence[str]
    objects: Sequence[str]
    sizes: NDArray[np.int64] | None = None
    """One size for each name in `objects`."""
    range_start: NDArray[np.int64] | None = None
    """The first byte sent for each row. Without ranges, every request is for its whole object."""
    range_end: NDArray[np.int64] | None = None
    """The last byte sent, within the object. Where no byte was sent, as for a 304, the range is 0 to -1."""
    cell: NDArray[np.int32] | None = None
    """The cell that the user stood in, or -1."""
    cells: Sequence[str] = ()
    type: NDArray[np.int32] | None = None
    """The user's type, or -1."""
    types: Sequence[str] = ()
    position: NDArray[np.float64] | None = None
    """Metres east and north for each row, or NaN."""
    ties: Sequence[tuple[str, str, float]] = ()
    """Who names whom, and how strongly, from 0 to 1."""
    stand_ins: int = 0
    """How many names at the end of `users` are made up. Rows without a user are dealt among them."""
    timed: bool = True
    formats: Sequence[str] = ()
    skipped: Mapping[str, Skipped] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """What was assumed or mended in reading."""
    warnings: Sequence[str] = ()
    """Those of the notes that could change an answer. Show them beside it."""

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: slice | NDArray[Any]) -> Trace:
        """The rows that a slice, a mask or a list of indices names."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return replace(self, **{name: column[rows] for name, column in columns.items() if column is not None})

    def split(self, train: float, top: int | None = None) -> tuple[Trace, Trace]:
        """The first `train` of the rows, and the rest.

        `top` then keeps the objects most asked for in the first part, or in all if that is empty.
        """
        if not 0 <= train < 1:
            raise TraceError(f"--train is {train:g}; give a share from 0 to just under 1, such as 0.5")
        if top is not None and top < 1:
            raise TraceError(f"--top is {top}; give a number of objects, 1 or more")
        cut = int(len(self) * train + 1e-9)  # 100 * 0.29 is just under 29
        training, counted = self.take(slice(cut)), self.take(slice(cut, None))
        if top is None:
            return training, counted
        kept = np.zeros(len(self.objects), dtype=bool)
        kept[(training if cut else counted).most_asked(top)] = True
        return training.take(kept[training.object]), counted.take(kept[counted.object])

    def most_asked(self, count: int) -> NDArray[np.int32]:
        """The objects with the most requests. Of equals, the one asked for first comes first."""
        objects, first, requests = np.unique(self.object, return_index=True, return_counts=True)
        return objects[np.lexsort((first, -requests))[:count]]

    def with_size(self, size: int) -> Trace:
        """The same requests, for whole objects that all have one size."""
        sizes = np.full(len(self.objects), size, dtype=np.int64)
        return replace(self, sizes=sizes, range_start=None, range_end=None)

    def spans(self, default_size: int = DEFAULT_OBJECT_SIZE) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each row, the `start` and `stop` of the bytes sent, as in a slice of its object."""
        if self.range_start is None or self.range_end is None:
            return np.zeros(len(self), dtype=np.int64), self.object_sizes(default_size)[self.object]
        return self.range_start, self.range_end + 1

    def sent(self, default_size: int = DEFAULT_OBJECT_SIZE) -> NDArray[np.int64]:
        """The number of bytes sent for each row."""
        start, stop = self.spans(default_size)
        return stop - start

    def object_sizes(self, default_size: int = DEFAULT_OBJECT_SIZE) -> NDArray[np.int64]:
        """The size of each name in `objects`."""
        return np.full(len(self.objects), default_size, dtype=np.int64) if self.sizes is None else self.sizes

    def keys(self, default_size: int = DEFAULT_OBJECT_SIZE) -> list[str]:
        """The path at which the synthetic origin serves each name in `objects`."""
        sizes = self.object_sizes(default_size).tolist()
        return list(map(_key, self.objects, sizes))

    def history(self, default_size: int = DEFAULT_OBJECT_SIZE, keys: Sequence[str] | None = None) -> History:
        """These requests as the planner takes them. Pass `keys` if they are at hand already."""
        from cellcache.planning import History
        from cellcache.planning.surroundings import Surroundings, Tie

        return History(
            user=self.user,
            object=self.object,
            time=self.time,
            users=self.users,
            objects=self.keys(default_size) if keys is None else keys,
            sizes=self.object_sizes(default_size),
            cell=self.cell,
            cells=self.cells,
            position=self.position,
            type=self.type,
            types=self.types,
            surroundings=Surroundings(ties=[Tie(*tie) for tie in self.ties]),
        )

    def summary(self) -> dict[str, Any]:
        """What the trace holds, as `cellcache trace --json` prints it."""
        requests = np.bincount(self.object, minlength=len(self.objects))
        known = len(self.users) - self.stand_ins
        first, last = (
            (float(self.time[0]), float(self.time[-1])) if self.timed and len(self) else (None, None)
        )
        sizes = self.sizes
        return {
            "requests": len(self),
            "users": int(np.count_nonzero(np.bincount(self.user)[:known])),
            "objects": int(np.count_nonzero(requests)),
            "objects_asked_once": int(np.count_nonzero(requests == 1)),
            "first_time": first,
            "last_time": last,
            "first": _iso(first),
            "last": _iso(last),
            "requested_bytes": None if sizes is None else int(self.sent().sum()),
            "object_bytes": None if sizes is None else int(sizes[requests > 0].sum()),
            "formats": list(self.formats),
            "skipped": sum(skipped.rows for skipped in self.skipped.values()),
            "skipped_reasons": {
                reason: {"rows": skipped.rows, "first": skipped.first}
                for reason, skipped in self.skipped.items()
            },
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }


def _key(name: str, size: int) -> str:
    """A path that every cell accepts, whatever the name."""
    if (parsed := synthetic.parse(name)) and parsed[1] == size:
        name = parsed[0]  # from a cell's log of a replay
    if ".." in name or "\0" in name or len(name) > _LONGEST_NAME:
        digest = xxhash.xxh3_64_hexdigest(name.encode(errors="surrogateescape"))
        name = name[:_LONGEST_NAME].replace("..", "_").replace("\0", "_") + f"~{digest}"
    return synthetic.path_for(name, size)


def _iso(time: float | None) -> str | None:
    return None if time is None else datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")
