"""Who asked: the viewer that a URL or a login names, else the address, from behind any proxy."""

import polars as pl

from cellcache_loadgen.traces.keys import URL
from cellcache_loadgen.traces.layouts import IP
from cellcache_loadgen.traces.reading import Reading

_FIRST_ADDRESS = rf'^(?:(?i:for)="?)?\[?({IP})'
_WITH_PORT = r"^(?:(\d+\.\d+\.\d+\.\d+)|\[([0-9A-Fa-f:.]+)\]):\d+$"
_IN_QUERY = (
    r"[?&]user=([^&]+)",
    r'[?&]CMCD=(?:[^&]*?(?:%2[Cc]|,))?sid(?:%3[Dd]|=)(?:%22|")([^&]*?)(?:%22|")',
)
_MANY_HOSTS = 20


class Viewers:
    """Finds one file's viewers. What a doubtful column means is settled by the first rows that have it."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._given = reading.columns.given
        self._forwarded: bool | None = None
        self._host_is_viewer: bool | None = None

    def identify(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with `user`, if anything tells it."""
        if "host" in frame and self._hosts_are_viewers(frame):
            frame = frame.rename({"host": "address"})
        name = pl.col("object")
        sources: list[pl.Expr] = []
        if not self._given.get("user") and frame["object"].str.contains("?", literal=True).any():
            is_url = name.str.contains(URL) | ("host" in frame)
            sources += [pl.when(is_url).then(name.str.extract(place)) for place in _IN_QUERY]
        if "user" in frame:
            sources.append(_without_port(pl.col("user")))
        if "user" not in self._given:
            if "forwarded" in frame and self._names_viewers(frame):
                sources.append(pl.col("forwarded").str.extract(_FIRST_ADDRESS))
            if "address" in frame:
                sources.append(_without_port(pl.col("address").str.replace(r"\s*,.*", "")))
        return frame.with_columns(user=pl.coalesce(sources)) if sources else frame

    def _names_viewers(self, frame: pl.DataFrame) -> bool:
        """One forwarded address for many clients is a server's own, logged where the header usually is."""
        if "forwarded" in self._given or "address" in self._given or "address" not in frame:
            return "forwarded" in self._given or "address" not in self._given
        if self._forwarded is None and frame["forwarded"].null_count() < frame.height:
            rows = frame.drop_nulls("forwarded")
            clients = rows.select(_without_port(pl.col("address")).n_unique()).item()
            self._forwarded = rows["forwarded"].n_unique() > 1 or clients == 1
        return bool(self._forwarded)

    def _hosts_are_viewers(self, frame: pl.DataFrame) -> bool:
        """Apache calls the client the host, and so do tables made from its logs."""
        if "address" in frame or "host" in self._given:
            return False
        if self._host_is_viewer is None:
            hosts = frame["host"].drop_nulls().unique()
            self._host_is_viewer = (
                "user" not in frame or frame["user"].null_count() * 2 > frame.height
            ) and (
                len(hosts) >= _MANY_HOSTS or (len(hosts) > 1 and bool(hosts.str.contains(f"^{IP}$").any()))
            )
            if self._host_is_viewer:
                self._reading.note(
                    "the host was taken for the viewer's; if it is the site's, pass --columns host=NAME"
                )
        return self._host_is_viewer


def _without_port(address: pl.Expr) -> pl.Expr:
    return address.str.replace(_WITH_PORT, "${1}${2}")
