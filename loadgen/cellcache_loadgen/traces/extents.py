"""Each object's size and each request's range, settled once all rows are known."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellcache.sizes import KIB
from cellcache_loadgen.traces.inference import place
from cellcache_loadgen.traces.ranges import FROM_END, TO_END, UNPLACED
from cellcache_loadgen.traces.remarks import Remarks

_HEADERS = 4 * KIB
"""By so much a count of bytes sent may exceed its object, in logs that count the headers in."""
_INFERRED = "where they lay in their objects was inferred from their lengths and their order"

Numbers = NDArray[np.int64]


class Extents:
    """Gathers what rows say of their objects' sizes. Arrays are by object, with -1 for nothing known."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._stated = np.empty(0, dtype=np.int64)
        self._reach = np.empty(0, dtype=np.int64)
        self._varied = np.empty(0, dtype=bool)

    def add(self, objects: NDArray[np.int32], frame: pl.DataFrame) -> None:
        self._reserve(int(objects.max()) + 1)
        if "sent" in frame:
            start, sent = frame["start"].to_numpy(), frame["sent"].to_numpy()
            known = (start != UNPLACED) & (sent != TO_END)
            np.maximum.at(self._reach, objects[known], (start.clip(0) + sent)[known])
        if "size" in frame:
            sizes = frame["size"].fill_null(-1).to_numpy()
            objects, sizes = objects[sizes >= 0], sizes[sizes >= 0]
            before = self._stated[objects]
            np.maximum.at(self._stated, objects, sizes)
            self._varied[objects[(sizes != self._stated[objects]) | ((before >= 0) & (sizes != before))]] = (
                True
            )

    def settle(
        self, columns: dict[str, Any], former: NDArray[np.int32], start: Numbers | None, sent: Numbers | None
    ) -> dict[str, Numbers]:
        """The trace's `sizes`, and its ranges unless all requests are whole.

        `former` gives each of the trace's objects the number that it had in `add`.
        """
        self._reserve(int(former.max()) + 1)
        sizes, stated = self._proven(former)
        if start is not None and sent is not None:
            sizes = self._infer(columns, start, sent, sizes, stated)
        if (sizes < 0).all():
            self._remarks.warn(
                "there are no sizes, so all objects count as equally large and bytes are not the real ones;"
                " if a column has them, pass --columns size=NAME, or sent=NAME for the bytes sent"
            )
            return {}
        self._fill_in(sizes)
        if start is None or sent is None:
            return {"sizes": sizes}
        size = sizes[columns["object"]]
        np.copyto(start, size - sent, where=start == FROM_END)
        np.clip(start, 0, size, out=start)
        stop = np.where(sent == TO_END, size, np.minimum(start + sent, size))
        if not start.any() and (stop == size).all():
            return {"sizes": sizes}
        empty = start == stop
        start[empty] = stop[empty] = 0
        stop -= 1
        return {"sizes": sizes, "range_start": start, "range_end": stop}

    def _reserve(self, objects: int) -> None:
        if (more := objects - len(self._stated)) > 0:
            self._stated = np.pad(self._stated, (0, more), constant_values=-1)
            self._reach = np.pad(self._reach, (0, more), constant_values=-1)
            self._varied = np.pad(self._varied, (0, more))

    def _proven(self, former: NDArray[np.int32]) -> tuple[Numbers, NDArray[np.bool_]]:
        """The stated sizes, else the furthest byte sent; and which were stated."""
        sizes, reach = self._stated[former], self._reach[former]
        if varied := np.count_nonzero(self._varied[former]):
            self._remarks.note(f"objects with more than one size keep their largest: {varied:,}")
        if exceeded := np.count_nonzero((sizes >= 0) & (reach > sizes + _HEADERS)):
            self._remarks.warn(
                f"objects of which more was sent than their size were enlarged: {exceeded:,}; if the size is"
                " that of a response, name its column with --columns sent=NAME"
            )
        stated = (sizes >= 0) & (reach <= sizes + _HEADERS)
        return np.where(stated, sizes, reach), stated

    def _infer(
        self,
        columns: dict[str, Any],
        start: Numbers,
        sent: Numbers,
        sizes: Numbers,
        stated: NDArray[np.bool_],
    ) -> Numbers:
        """Give unplaced rows their `start`, and return the sizes that follow."""
        unplaced = start == UNPLACED
        if uncounted := np.count_nonzero(unplaced & (sent == TO_END)):
            self._remarks.warn(
                f"{uncounted:,} partial responses (206) have neither a range nor a count of bytes sent, and"
                " count as whole objects; if a column has the bytes, pass --columns sent=NAME"
            )
        unplaced &= sent != TO_END
        if not unplaced.any():
            return sizes
        user = pl.Series("user", columns["user"])
        if made_up := columns.get("stand_ins"):  # they say nothing of who asked
            user = user.clip(upper_bound=len(columns["users"]) - made_up)
        rows = pl.DataFrame(
            {"time": columns["time"], "user": user, "object": columns["object"], "length": sent}
        )
        rows = rows.with_columns(turn=pl.int_range(pl.len(), dtype=pl.Int32).over("user")).filter(unplaced)
        start[unplaced], inferred = place(rows, sizes, stated)
        inferred = np.where(stated & (inferred <= sizes + _HEADERS), sizes, inferred)
        share = sent[unplaced].sum() / max(1, sent.clip(0).sum())
        parts = (sent[unplaced] < inferred[columns["object"][unplaced]]).any()
        self._remarks.warn(
            f"the log has no range for {rows.height:,} partial responses (206), {share:.0%} of the bytes, so "
            + (_INFERRED if parts else "each was taken for its whole object")
            + '. To be exact, log the range: in nginx, add "$sent_http_content_range" to log_format'
        )
        return inferred

    def _fill_in(self, sizes: Numbers) -> None:
        if (unknown := sizes < 0).any():
            sizes[unknown] = median = int(np.median(sizes[~unknown]))
            say = self._remarks.warn if unknown.mean() > 0.05 else self._remarks.note
            say(f"objects with no size take the median, {median:,} bytes: {unknown.sum():,}")
        if not sizes.any():
            self._remarks.warn("every size is 0; name the right column with --columns size=NAME or sent=NAME")
