"""What a viewer's request says of where the viewer is."""

from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote_plus

from cellcache.messages import Position
from cellcache.planning import PlanningError

_HINT = "cellcache-"


class Hints(NamedTuple):
    position: Position | None
    cell: str | None
    peer_network: bool


def take_hints(query: str, headers: Mapping[str, str]) -> tuple[str, Hints]:
    """The query without its `cellcache-*` parameters, and what those or the like headers say."""
    if _HINT in query:
        parameters = query.split("&")
        query = "&".join(parameter for parameter in parameters if not parameter.startswith(_HINT))
        hints = (parameter.partition("=") for parameter in parameters if parameter.startswith(_HINT))
        headers = {**headers, **{name: unquote_plus(value) for name, _, value in hints}}
    position = None
    if "cellcache-x" in headers or "cellcache-y" in headers:
        try:
            position = float(headers["cellcache-x"]), float(headers["cellcache-y"])
        except (KeyError, ValueError):
            raise PlanningError("cellcache-x and cellcache-y must both be numbers, in metres") from None
    return query, Hints(position, headers.get("cellcache-cell"), headers.get("cellcache-network") == "peer")
