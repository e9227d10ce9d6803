"""Where in its object each partial response lay, when a log gives only how many bytes were sent.

A *run* is one viewer's requests for one object, with no long pause. An object is read in one of three ways,
told apart by the lengths of its responses:

- In *segments* of differing lengths, as in byte-range HLS and DASH. A length then names its segment, whoever
  asks and wherever they began. The segments are laid end to end in the order in which they first appear.
- In *chunks* that their lengths do not tell apart. Each run is laid end to end from the start.
- *Progressively*, as a browser plays an MP4: from the start, and on from wherever the viewer seeks. The
  longest response is the whole object if something bears that out; else the runs give an estimate.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellcache.sizes import BLOCK_SIZE, KIB

_PROBE = 2 * KIB
"""A response this short is a probe or a file's header. It lies at the start and moves no run on."""
_PAUSE = 1800
"""Seconds that end a run."""
_OTHER_REQUESTS = 8
"""So many of a viewer's requests for other objects end a run too."""
_JITTER = 24
"""Lengths this close count as one, since some logs count the headers in."""
_MANY_PIECES = 10
"""More than the seeks of one playback usually make."""
_TS_PACKET = 188
_BATCH_ROWS = 400_000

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
        part = _with_pieces(part)
        part = _placed(part.join(_manners(_evidence(part)), on="object", maintain_order="left"))
        starts[part["row"].to_numpy()] = part["start"].to_numpy()
        sizes[part["object"].to_numpy()] = part["size"].to_numpy()
    return starts, sizes


def _with_kinds(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the distinct lengths of each object as `kind`, and mark the `first` row of each."""
    new = (pl.col("object").diff() != 0) | (_LENGTH.diff() > _JITTER)
    rows = rows.sort("object", "length").with_columns(kind=new.fill_null(True).cum_sum())
    gap = _LENGTH.diff()
    near = pl.when(gap > _JITTER).then(gap <= 4 * _TS_PACKET)
    return rows.with_columns(
        first=pl.col("row") == pl.col("row").min().over("kind"),
        asked=pl.len().over("kind"),
        crowded=(near | near.shift(-1)).fill_null(False),
    ).with_columns(pl.col("crowded").any().over("kind"))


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


def _with_pieces(rows: pl.DataFrame) -> pl.DataFrame:
    """Tell apart segments that have one length by chance, as a `piece` each, by what comes before them.

    That is done where lengths are crowded, and the length has several usual neighbours on both sides.
    """
    rows = rows.with_columns(
        before=pl.when(~pl.col("opens")).then(_KIND.shift(1)),
        after=pl.when(~pl.col("opens").shift(-1)).then(_KIND.shift(-1)),
    )
    usual = pl.max_horizontal(2, pl.col("asked") / 5)
    sides = ("before", "after")
    rows = rows.with_columns(pl.when(pl.len().over("kind", side) >= usual).then(side) for side in sides)
    before, after = (pl.col(side).min().over("kind") != pl.col(side).max().over("kind") for side in sides)
    piece = pl.col("before").fill_null(pl.col("before").min().over("kind"))
    rows = rows.with_columns(piece=pl.when("crowded", before, after).then(piece).otherwise(0))
    return rows.with_columns(new_piece=pl.col("row") == pl.col("row").min().over("kind", "piece"))


def _evidence(rows: pl.DataFrame) -> pl.DataFrame:
    """What the lengths of each object's responses look like."""
    is_largest = _KIND.eq(_KIND.max())
    distinct = _LENGTH.filter(
        "first", _LENGTH.ge(_LENGTH.max() / 50)
    )  # an index is far shorter than a segment
    in_longest_run = pl.col("run") == pl.col("run").get(pl.col("total").arg_max())
    # The longest run may well go where no other does, so the others show whether lengths recur.
    witness = ~in_longest_run | (pl.col("opens").sum() == 1)
    return rows.group_by("object").agg(
        pl.col("floor", "stated").first(),
        kinds=pl.col("first").sum(),
        viewers=pl.col("user").n_unique(),
        runs=pl.col("opens").sum(),
        longest_run=pl.col("total").max(),
        longest_run_rows=in_longest_run.sum(),
        median=distinct.median(),
        mean=distinct.mean(),
        deviation=distinct.std(ddof=0),
        end_to_end=_LENGTH.filter("new_piece").sum(),
        recurring=(_LENGTH * (witness & (pl.col("asked") > 1))).sum() / (_LENGTH * witness).sum() >= 0.5,
        repeats=pl.col("again").mean(),
        commonest=pl.col("asked").max() / pl.len(),
        round=((_LENGTH % 1000 == 0) | (_LENGTH % KIB == 0)).mean() >= 0.5,
        packets=(_LENGTH % _TS_PACKET == 0).mean() >= 0.5,
        largest=_LENGTH.max(),
        largest_rows=is_largest.sum(),
        largest_opens=(is_largest & pl.col("opens")).sum() * 2 >= pl.col("opens").sum(),
        next_bytes=(_LENGTH * pl.col("asked")).filter(~is_largest).max().fill_null(0),
    )


def _manners(evidence: pl.DataFrame) -> pl.DataFrame:
    """For each object: whether it is read in `segments`, or in `pieces` of either sort; and its `size`."""
    c = pl.col
    # One length, again and again. An odd one may also be a whole object, asked for from a shared address.
    many = (c("viewers") > 1) | (c("kinds") > 1)
    chunks = (c("commonest") >= 0.5) & ((c("round") & (c("repeats") >= 0.4)) | (many & (c("repeats") >= 0.7)))

    # The largest response is the whole object if it is as long as a 200, if it opens most runs and is far
    # longer than the rest, or if far more bytes were sent at its length than at any other.
    even = c("deviation") < 0.5 * c("mean")
    proven = (c("largest") - c("floor")).abs() <= _JITTER
    far_longer = (c("largest") >= 1.4 * c("median")) & ~(even & (c("kinds") >= _MANY_PIECES))
    heaviest = c("largest") * c("largest_rows") >= pl.when("largest_opens").then(2).otherwise(3) * c(
        "next_bytes"
    )
    whole = (c("largest_opens") & far_longer) | heaviest

    # Segments are of like lengths, and recur among viewers. What follows a seek does neither.
    named = c("recurring") | c("packets")  # no seek's response is cut at a transport stream's packets
    steady = even & (named | (c("runs") == 1) | (c("longest_run_rows") >= _MANY_PIECES))
    tiled = (steady & (c("longest_run") > c("largest"))) | (
        named & (pl.min_horizontal("longest_run", "end_to_end") >= 4 * c("largest"))
    )
    pieces = ~proven & (chunks | (tiled & ~whole))
    # Lengths name segments only if there are many more possible lengths than segments.
    possible = 4 * c("deviation") / pl.when("packets").then(_TS_PACKET).otherwise(_JITTER)
    segments = pieces & ~chunks & (c("recurring") | (named & (c("runs") > 1))) & (possible >= 2 * c("kinds"))

    borne_out = proven | (c("floor") > c("largest")) | (c("largest_rows") > 1)
    # Viewers who seek see a part each. Of n parts of random sizes, the largest is n / (n + 1) of the whole.
    seeking = ~pieces & (c("runs") > 1) & (c("largest") < 0.75 * c("longest_run"))
    estimate = c("longest_run") + c("longest_run") // c("runs")
    size = (
        pl.when(c("stated") & (c("floor") >= c("largest"))).then("floor")
        .when(segments).then("end_to_end")
        .when(~pieces & (borne_out | (whole & (c("runs") > 1)))).then("largest")
        .when(seeking).then(estimate - estimate % -BLOCK_SIZE)  # nothing shows that its last block is short
        .otherwise("longest_run")
    )  # fmt: skip
    return evidence.select("object", segments=segments, pieces=pieces, size=pl.max_horizontal(size, "floor"))


def _placed(rows: pl.DataFrame) -> pl.DataFrame:
    size, cursor = pl.col("size"), pl.col("cursor")
    # Where a seek went is unknown. Runs that leave room jump once, each by its own fixed share of it.
    share = (pl.col("total") * 0.6180339887498949) % 1
    jump = ((size - pl.col("total")).clip(0) * share).cast(pl.Int64)
    rows = rows.sort("row").with_columns(own=pl.when("new_piece").then(_LENGTH).otherwise(0))
    rows = rows.with_columns(before=pl.col("own").cum_sum().over("object") - pl.col("own"))
    start = (
        pl.when("segments").then(pl.col("before").first().over("kind", "piece") % size)
        .when("pieces").then(cursor % size)
        .when("opens").then(0)
        .otherwise(cursor + jump)
    )  # fmt: skip
    return rows.select("row", "object", "size", start=pl.min_horizontal(start, size - _LENGTH))
