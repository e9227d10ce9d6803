"""Noticing one object under many names, which hides what a cache would save: signed URLs and aliases."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from cellcache.sizes import KIB
from cellcache_loadgen.traces.keys import URL
from cellcache_loadgen.traces.trace import Trace

_MOST_NAMES = 200_000
_MOST_PARAMETERS = 30
_SIGNING = (
    r"(?i)token|sig|^(?:md5|hmac|hash|auth.*|exp(?:ires?|iry)?|policy|key-?pair-?id|keyname|hdnt[sl]|jwt|nonce"
    r"|sid|.*session.*|x-(?:amz|goog)-.*|awsaccesskeyid|wms.*|valid(?:from|to)|_|utm_.*)$"
)
"""The parameters of common signing schemes, sessions and cache busters."""
_UNIX_TIME = r"^[12]\d{9}(?:\d{3})?$"
_TELLING_SIZE = 64 * KIB
"""Smaller objects often have one size by chance."""

_NAME, _PATH, _VALUE = pl.col("name"), pl.col("path"), pl.col("value")


def duplicate_warnings(trace: Trace, ignored: Sequence[str]) -> Iterator[str]:
    """A warning for each way in which the trace's objects seem to be fewer than their names."""
    if not any(name.startswith(("/", "http://")) for name in trace.objects):
        return
    objects = _sample(trace)
    if parameters := _per_viewer(objects):
        option = ",".join([*ignored, *parameters])
        yield (
            f"the query differs from viewer to viewer in {', '.join(parameters)}, so each viewer's copy"
            f" counts as another object. If the content is the same, pass --ignore-query {option} here and to"
            " the cells"
        )
    objects = objects.filter(pl.col("size") >= _TELLING_SIZE)
    if _merged(objects, _NAME.str.replace(r"^http://[^/]*", "")) >= 0.05:
        yield (
            "hosts are kept apart, yet the same paths have the same sizes on several. If they serve the same"
            " content, pass --columns host= to count it once"
        )
    elif (
        objects.height >= 20
        and not _are_even_segments(objects)
        and _merged(objects.unique("path"), _PATH.str.extract(r"[^/;]*(?:;[^/]*)?$", 0)) >= 0.5
    ):
        yield (
            "most objects share their file name and size with one in another folder, as when a viewer's"
            " token is part of the path. A cell keeps such copies apart, and so they are counted"
        )


def _sample(trace: Trace) -> pl.DataFrame:
    """Objects named by URL, with their sizes and one `viewer`. Those of one file name stay together."""
    lowest = np.full(len(trace.objects), np.iinfo(np.int32).max, dtype=np.int32)
    highest = np.full(len(trace.objects), -1, dtype=np.int32)
    np.minimum.at(lowest, trace.object, trace.user)
    np.maximum.at(highest, trace.object, trace.user)
    every, parts = len(trace.objects) // _MOST_NAMES + 1, []
    for start in range(0, len(trace.objects), _MOST_NAMES):
        rows = slice(start, start + _MOST_NAMES)
        part = pl.DataFrame({"name": trace.objects[rows], "viewer": lowest[rows], "other": highest[rows]})
        part = part.with_columns(
            size=0 if trace.sizes is None else trace.sizes[rows], path=_NAME.str.replace(r"\?.*", "")
        )
        chosen = _PATH.str.extract(r"[^/]*$", 0).hash() % every == 0
        # With one path for all, as in /get?id=1, a sample by file name is all or nothing.
        parts.append(part.filter(_NAME.str.contains(URL), chosen | (start == 0)))
    return pl.concat(parts).head(3 * _MOST_NAMES)


def _are_even_segments(objects: pl.DataFrame) -> bool:
    """Whether titles are cut to one size, which then proves nothing, and viewers do share their URLs."""
    one_size = (pl.col("size") == pl.col("size").mode().first()).mean() > 0.5
    shared = (pl.col("viewer") != pl.col("other")).mean() > 0.05
    return bool(objects.select(one_size & shared).item())


def _merged(objects: pl.DataFrame, name: pl.Expr) -> float:
    """The share of objects that would go if those with the same such name and size were one."""
    return 1 - objects.select(name, "size").n_unique() / objects.height if objects.height else 0


def _per_viewer(objects: pl.DataFrame) -> list[str]:
    """The parameters that split one object among its viewers, in the order in which URLs have them."""
    objects = objects.filter(_NAME != _PATH).with_row_index("object")
    pairs = objects.with_columns(pair=_NAME.str.replace(r"^[^?]*\?", "").str.split("&")).explode("pair")
    pairs = pairs.with_columns(
        parameter=pl.col("pair").str.replace("=.*", ""), value=pl.col("pair").str.replace("^[^=]*=?", "")
    )
    groups = pairs.partition_by("parameter", maintain_order=True, as_dict=True)
    common = sorted(groups, key=lambda key: -groups[key].height)[:_MOST_PARAMETERS]
    suspects = [str(key[0]) for key in groups if key in common and _is_per_viewer(str(key[0]), groups[key])]
    kept = pairs.group_by("object").agg(
        _PATH.first(), pl.col("pair").filter(~pl.col("parameter").is_in(suspects))
    )
    return suspects if suspects and kept.select("path", "pair").n_unique() < 0.98 * objects.height else []


def _is_per_viewer(parameter: str, uses: pl.DataFrame) -> bool:
    """Whether the parameter varies on one path, and more like a signature than like a choice of content."""
    uses = uses.filter(_VALUE.n_unique().over("path") > 1)
    if uses.is_empty():
        return False
    if pl.Series([parameter]).str.contains(_SIGNING).item():
        return True
    values = uses.group_by("value").agg(
        private=pl.col("viewer").min() == pl.col("other").max(), paths=_PATH.n_unique()
    )
    signs = values.select(
        private=pl.col("private").mean() >= 0.9,
        carried=(pl.col("paths") > 1).mean() >= 0.5,
        long=(_VALUE.str.len_bytes() >= 16).mean() >= 0.9,
        times=_VALUE.str.contains(_UNIX_TIME).all(),
    ).row(0, named=True)
    sized = uses.filter(pl.col("size") > 0)
    same_sizes = sized.height > 0 and _merged(sized, _PATH) >= 0.3
    return bool(
        signs["times"]
        or (
            signs["private"]
            and (same_sizes or signs["carried"] or (signs["long"] and uses["path"].n_unique() > 1))
        )
    )
