"""Which devices want which title. It is kept in memory, and expires."""

import math
from collections import OrderedDict
from typing import NamedTuple

from cellcache.downloads import MAX_NEIGHBOURS, Neighbour
from cellcache.messages import Position

EXPIRY_SECONDS = 30
_INTERESTS = 50_000
_PER_TITLE = 1024
"""Each is compared with every newcomer."""


class _Entry(NamedTuple):
    neighbour: Neighbour
    position: Position | None
    range: float
    heard: float


class Directory:
    """Who wants what. When it is full, the interest renewed longest ago makes room."""

    def __init__(self, limit: int = _INTERESTS) -> None:
        self._limit = limit
        self._by_age: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._by_title: dict[str, dict[str, _Entry]] = {}

    def __len__(self) -> int:
        return len(self._by_age)

    def meet(
        self, title: str, own: Neighbour, position: Position | None, reach: float, now: float
    ) -> list[Neighbour]:
        """Record an interest, and give the nearest devices that share it and are in range both ways."""
        self._forget(title, own.device)
        while self._by_age:
            oldest, heard = next(iter(self._by_age.items()))
            if heard > now - EXPIRY_SECONDS and len(self) < self._limit:
                break
            self._forget(*oldest)
        entries = self._by_title.setdefault(title, {})
        if len(entries) >= _PER_TITLE:
            self._forget(title, next(iter(entries)))
        near = [
            (distance, entry.neighbour)
            for entry in reversed(entries.values())
            if (distance := _distance(position, entry)) <= min(reach, entry.range)
        ]
        entries[own.device] = _Entry(own, position, reach, now)
        self._by_age[title, own.device] = now
        return [neighbour for _, neighbour in sorted(near, key=lambda pair: pair[0])[:MAX_NEIGHBOURS]]

    def _forget(self, title: str, device: str) -> None:
        if self._by_age.pop((title, device), None) is not None:
            del self._by_title[title][device]
            if not self._by_title[title]:
                del self._by_title[title]


def _distance(position: Position | None, other: _Entry) -> float:
    """Metres. Devices that do not say where they are count as near; greeting them shows whether they are."""
    return math.dist(position, other.position) if position and other.position else 0
