"""Where in its object each partial response lay, when a log gives only how many bytes were sent.

A *run* is one viewer's requests for one object, with no long pause. An object is read in one of three ways,
told apart by the lengths of its responses:

- In *segments* of differing lengths, as in byte-range HLS and DASH. A length then names its segment, whoever
  asks and wherever they began. The segments are laid end to end in the order in which they first appear.
- In *chunks* that their lengths do not tell apart. Each run is laid end to end from the start.
- *Progressively*, as a browser plays an MP4: from the start, and on from wherever the viewer seeks. The
  longest response is the whole object if something bears that out; else the longest run is.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellcache.sizes import KIB

_PROBE = 2 * KIB
"""A response this short is a probe or a file's header. It lies at the start and moves no run on."""
_PAUSE = 1800
"""Seconds that end a run."""
_OTHER_REQUESTS = 8
"""So many of a viewer's requests for other objects end a run too."""
_JITTER = 24
"""Lengths this close count as one, since some logs count the headers in."""
_TS_PACKET = 188
_BATCH_ROWS = 1_000_000

_LENGTH, _KIND = pl.col("length"), pl.col("kind")


def place(
    rows: pl.DataFrame, floors: NDArray[np.int64], stated: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """A start for each row, and a size for each object.

    `rows` are in order of time and have `time`, `user`, `object`, `length`, and `turn`: how many requests the
    viewer had made before. `floors` are the sizes that other rows prove, and are exact where `stated`.
    """
    starts, sizes = np.zeros(rows.height, dtype=np.int64), floors.copy()
    np.maximum.at(sizes, rows["object"].to_numpy(), rows["length"].to_numpy())
    rows = rows.with_row_index("row").filter(_LENGTH > _PROBE)
    batches = rows.height // _BATCH_ROWS + 1  # objects are independent, so memory can be bounded
    for batch in range(batches if rows.height else 0):
        part = rows.filter(pl.col("object") % batches == batch)
        objects = part["object"].to_numpy()
        part = _with_runs(_with_kinds(part.with_columns(floor=floors[objects], stated=stated[objects])))
        part = _placed(part.join(_manners(part), on="object", maintain_order="left"))
        starts[part["row"].to_numpy()] = part["start"].to_numpy()
        sizes[part["object"].to_numpy()] = part["size"].to_numpy()
    return starts, sizes


def _with_kinds(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the distinct lengths of each object as `kind`, and mark the `first` row of each."""
    new = (pl.col("object").diff() != 0) | (_LENGTH.diff() > _JITTER)
    rows = rows.sort("object", "length").with_columns(kind=new.fill_null(True).cum_sum())
    return rows.with_columns(
        first=pl.col("row") == pl.col("row").min().over("kind"), asked=pl.len().over("kind")
    )


def _with_runs(rows: pl.DataFrame) -> pl.DataFrame:
    """Sort into runs. `cursor` is the bytes sent earlier in the run, and `total` those of all of it."""
    other = (pl.col("object").diff() != 0) | (pl.col("user").diff() != 0)
    opens = other | (pl.col("time").diff() > _PAUSE) | (pl.col("turn").diff() > _OTHER_REQUESTS)
    rows = rows.sort("object", "user", "row").with_columns(opens=opens.fill_null(True))
    before = _LENGTH.cum_sum() - _LENGTH
    rows = rows.with_columns(
        run=pl.col("opens").cum_sum(),
        cursor=before - pl.when("opens").then(before).forward_fill(),
        again=~pl.col("opens") & (_KIND.diff() == 0),
    )
    return rows.with_columns(total=_LENGTH.sum().over("run"))


def _manners(rows: pl.DataFrame) -> pl.DataFrame:
    """For each object: whether it is read in `segments` or in `pieces` of either sort, and its `size`."""
    distinct = _LENGTH.filter("first")
    longest = _KIND.eq(_KIND.max())
    objects = rows.group_by("object").agg(
        pl.col("floor", "stated").first(),
        kinds=pl.col("first").sum(),
        viewers=pl.col("user").n_unique(),
        largest=_LENGTH.max(),
        median=distinct.median(),
        deviation=distinct.std(ddof=0),
        mean=distinct.mean(),
        end_to_end=distinct.sum(),
        longest_run=pl.col("total").max(),
        shared=(pl.col("asked") > 1).mean(),
        repeats=pl.col("again").mean(),
        commonest=pl.col("asked").max() / pl.len(),
        round=((_LENGTH % 1000 == 0) | (_LENGTH % KIB == 0)).mean() >= 0.5,
        packets=(_LENGTH % _TS_PACKET == 0).mean() >= 0.5,
        largest_rows=longest.sum(),
        next_rows=pl.col("asked").filter(~longest).max().fill_null(0),
        largest_opens=(longest & pl.col("opens")).sum() * 2 >= pl.col("opens").sum(),
    )
    c = pl.col
    # One length, again and again. An odd one may also be a whole object, asked for from a shared address.
    chunks = (c("commonest") >= 0.5) & (
        (c("round") & (c("repeats") >= 0.4))
        | ((c("repeats") >= 0.7) & ((c("viewers") > 1) | (c("kinds") > 1)))
    )
    even = c("deviation") < 0.5 * c("mean")
    # A response is the whole object if it is as long as a 200, or is the longest and not just one segment:
    # it opens most runs and is far longer, or it is asked for far more often.
    proven = (c("largest") - c("floor")).abs() <= _JITTER
    far_longer = (c("largest") >= 1.4 * c("median")) & ~(even & (c("kinds") >= 10))
    oftener = c("largest_rows") >= pl.when("largest_opens").then(2).otherwise(3) * c("next_rows")
    whole = proven | (c("largest_opens") & far_longer) | (oftener & ~chunks)
    varied = (c("kinds") > 1) & (c("longest_run") > c("largest"))
    varied &= even | ((c("shared") >= 0.5) & (c("longest_run") >= 2 * c("largest")))
    pieces = ~proven & (chunks | (varied & ~whole))
    # Lengths name segments only if there are many more possible lengths than segments.
    possible = 4 * c("deviation") / pl.when("packets").then(_TS_PACKET).otherwise(_JITTER)
    segments = pieces & ~chunks & (c("shared") >= 0.25) & (possible >= 2 * c("kinds"))
    borne_out = proven | (c("floor") > c("largest")) | (c("largest_rows") > 1)
    size = (
        pl.when(c("stated") & (c("floor") >= c("largest"))).then("floor")
        .when(segments).then("end_to_end")
        .when(~pieces & borne_out).then("largest")
        .otherwise("longest_run")
    )  # fmt: skip
    return objects.select("object", segments=segments, pieces=pieces, size=pl.max_horizontal(size, "floor"))


def _placed(rows: pl.DataFrame) -> pl.DataFrame:
    size, cursor = pl.col("size"), pl.col("cursor")
    # Where a seek went is unknown. Runs that leave room jump once, each by its own fixed share of it.
    share = (pl.col("total") * 0.6180339887498949) % 1
    jump = ((size - pl.col("total")).clip(0) * share).cast(pl.Int64)
    rows = rows.sort("row").with_columns(own=pl.when("first").then(_LENGTH).otherwise(0))
    rows = rows.with_columns(before=pl.col("own").cum_sum().over("object") - pl.col("own"))
    start = (
        pl.when("segments").then(pl.col("before").first().over("kind") % size)
        .when("pieces").then(cursor % size)
        .when("opens").then(0)
        .otherwise(cursor + jump)
    )  # fmt: skip
    return rows.select("row", "object", "size", start=pl.min_horizontal(start, size - _LENGTH))
