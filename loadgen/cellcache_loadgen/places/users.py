"""Reads users' types, ties and presence."""

from pathlib import Path

from cellcache.planning.surroundings import Presence, Tie
from cellcache_loadgen.places.table import Layout, open_table
from cellcache_loadgen.traces import ReadOptions
from cellcache_loadgen.traces.columns import NAMES

_USER = " ".join([*NAMES["user"], "id", "name", "person"])
_TYPES = Layout(
    "types", {"user": _USER, "type": "usertype type class segment category group"}, [("user", "type")]
)
_TIES = Layout(
    "ties",
    {
        "user": f"source src from usera user1 {_USER} i a",
        "other": "other otheruser otherid friend friendid target dst to userb user2 j b",
        "weight": "weight strength w",
    },
    [("user", "other")],
)
_PRESENCE = Layout(
    "reports of presence",
    {"time": " ".join(NAMES["time"]), "user": _USER, "cell": " ".join(NAMES["cell"])},
    [("time", "user", "cell")],
)


def read_types(path: Path, options: ReadOptions | None = None) -> dict[str, str]:
    """Of two rows for one user the later counts. A row with no type is passed over."""
    with open_table(path, _TYPES, options) as table:
        types = table.optional("type", 64)
        return {user: name for user, name in zip(table.texts("user"), types, strict=True) if name}


def read_ties(path: Path, options: ReadOptions | None = None) -> list[Tie]:
    """A row is one direction of a tie. Without a weight it weighs 1."""
    with open_table(path, _TIES, options) as table:
        weights = [1.0 if weight is None else weight for weight in table.numbers("weight", 0, 1)]
        return list(map(Tie, table.texts("user"), table.texts("other"), weights))


def read_presence(path: Path, options: ReadOptions | None = None) -> list[Presence]:
    """In order of time. A row with no cell says that the user has left."""
    with open_table(path, _PRESENCE, options) as table:
        reports = map(Presence, table.times("time"), table.texts("user"), table.optional("cell", 64))
        return sorted(reports, key=lambda report: report.time)
