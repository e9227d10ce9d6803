"""Which object a row asks for, by the rules that a cell makes its keys by."""

import re
from collections.abc import Sequence
from contextlib import suppress

import polars as pl

from cellcache.http.keys import TargetError, normal_path
from cellcache_loadgen.traces.columns import Columns
from cellcache_loadgen.traces.options import ReadOptions

URL = r"^(?:/|https?://)"
"""Other names are ids or titles, in which a `?` begins no query."""
_AUTHORITY = r"^(?i:https?)://(?:[^/?@]*@)?([^/?]*)"
_NEVER_IN_A_KEY = ("user", "CMCD")
_ODD_ESCAPE = r"^/[^?]*%(?:[a-f].|.[a-f]|2[DE]|3\d|[46][1-9A-F]|[57][0-9A]|5F|7E)"
"""An escape in lower case, or of a character that needs none."""


class Keys:
    """Names the objects of all files of one trace.

    The first host's objects are named by their paths and the others' by URL, so that a log which names its
    one host merges with a log which does not. `spelled` then gives the first host's their URLs too.
    """

    def __init__(self, options: ReadOptions) -> None:
        self._ignored = ("*",) if options.drop_query else (*_NEVER_IN_A_KEY, *options.ignore_query)
        self._one_host = Columns(options.columns).given.get("host") == ""
        self._first_host: str | None = None
        self.several_hosts = False

    def name(self, frame: pl.DataFrame) -> pl.Series:
        """The key of each row, from its `object` with its query, and its `host`."""
        names = frame["object"]
        hosts = frame["host"] if "host" in frame else pl.repeat(None, len(names), dtype=pl.String, eager=True)
        if names.str.contains("://", literal=True).any():
            hosts = names.str.extract(_AUTHORITY).fill_null(hosts)
            names = names.str.replace(_AUTHORITY, "")
        if hosts.null_count() < len(hosts):
            names = names.zip_with(hosts.is_null() | names.str.starts_with("/"), "/" + names)
        if names.str.contains("?", literal=True).any():
            names = self._without_ignored(names).zip_with(names.str.starts_with("/"), names)
        if (odd := names.filter(names.str.contains(_ODD_ESCAPE)).unique()).len():
            names = names.replace({name: _normal(name) for name in odd})
        return names if self._one_host or hosts.null_count() == len(hosts) else self._on_host(names, hosts)

    def spelled(self, names: Sequence[str]) -> Sequence[str]:
        """The names as a trace holds them: URLs if there are several hosts, else paths."""
        if not self.several_hosts:
            return names
        return [f"http://{self._first_host}{name}" if name.startswith("/") else name for name in names]

    def _without_ignored(self, names: pl.Series) -> pl.Series:
        if "*" in self._ignored:
            return names.str.replace(r"\?.*", "")
        ignored = "|".join(map(pl.escape_regex, self._ignored))
        parts = names.str.splitn("?", 2).struct.unnest()
        # Each parameter gets an `&` of its own at either end, as matches may not overlap.
        query = "&" + parts[:, 1].fill_null("").str.replace_all("&", "&&", literal=True) + "&"
        query = query.str.replace_all(rf"&(?:{ignored})(?:=[^&]*)?&", "").str.replace_all(
            "&&", "&", literal=True
        )
        return (parts[:, 0] + "?" + query.str.strip_chars("&")).str.strip_suffix("?")

    def _on_host(self, names: pl.Series, hosts: pl.Series) -> pl.Series:
        plain = {
            host: re.sub(r"\.?(?::\d+)?$", "", host.lower(), count=1) for host in hosts.drop_nulls().unique()
        }
        hosts = hosts.replace(plain)
        self._first_host = self._first_host or hosts.drop_nulls()[0]
        other = (hosts != self._first_host).fill_null(False)
        if not other.any():
            return names
        self.several_hosts = True
        return ("http://" + hosts + names).zip_with(other, names)


def _normal(name: str) -> str:
    path, mark, query = name.partition("?")
    with suppress(TargetError):
        path = normal_path(path)
    return path + mark + query
