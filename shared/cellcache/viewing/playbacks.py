"""The playbacks at one cell: which one a request belongs to, and how much each has buffered.

Players say neither, so both are inferred from the order and timing of their requests.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cellcache.viewing.titles import Ladder, Stream, Title

_MOST_PLAYBACKS = 20_000
_MOST_ALIKE = 256
"""Of one title and one address: each request is compared with them all."""
_STARTING_SECONDS = 5
_REMEMBERED_SECONDS = 300
"""A paused player asks for nothing, and still has the playlist that it was given."""
_SETTLED_AFTER = 4


class Client(NamedTuple):
    """Where a request came from."""

    user: str | None
    address: str | None
    connection: int | None = None


@dataclass(eq=False, slots=True)
class Playback:
    """One viewer's run through one title."""

    title: Title
    client: Client
    until: float
    """It is in progress until then, unless it asks for more."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """Those of its request for the playlist, with which its segments are prefetched."""
    without: frozenset[str] = frozenset()
    """The renditions that were left out of its playlist."""
    stream: Stream | None = None
    """The video that it last asked for."""
    number: int = 0
    rungs: tuple[int, ...] = ()
    """Those of its last few segments."""
    upcoming: dict[Stream, int] = field(default_factory=dict)
    """The segment that it should ask for next in each stream, sound too, until that has been prefetched."""
    paced: bool = False
    _buffered: float = 0
    _coming: float = 0
    _asked: float = 0

    @property
    def ladder(self) -> Ladder | None:
        return self.stream.ladder if self.stream else next(iter(self.title.ladders.values()), None)

    def offered(self, ladder: Ladder) -> list[int]:
        return [stream.rung for stream in ladder.streams if stream.rendition.name not in self.without] or [0]

    def reach(self, ladder: Ladder) -> int:
        """The best rung that it can use. One that has settled low is not counted on to jump to the top."""
        offered = self.offered(ladder)
        if len(self.rungs) < _SETTLED_AFTER:
            return offered[-1]
        return next((rung for rung in offered if rung > max(self.rungs)), offered[-1])

    def advance(self, stream: Stream, number: int, seconds: float, now: float) -> float:
        """Note a request for a video segment. Returns the seconds that the player has buffered."""
        step = number - self.number if self.stream else 0
        self._buffered = max(0.0, self._buffered - (now - self._asked))
        if step in (1, 2):  # The last one has arrived. Slices of a single file are estimates, and may skip.
            self._buffered += self._coming
        elif step not in (0, -1):  # On a switch a player may fetch its last segment again. This is a seek.
            self._buffered = 0
        self.stream, self.number, self._coming, self._asked = stream, number, seconds, now
        self.rungs = (*self.rungs[1 - _SETTLED_AFTER :], stream.rung)
        return self._buffered


class Playbacks:
    def __init__(self) -> None:
        self._alike: dict[tuple[str | None, Title], list[Playback]] = {}
        self._all: OrderedDict[Playback, None] = OrderedDict()
        """The least recently heard first."""
        self._active: dict[Playback, None] = {}

    def in_progress(self, now: float) -> list[Playback]:
        while self._all and (oldest := next(iter(self._all))).until + _REMEMBERED_SECONDS < now:
            self._remove(oldest)
        self._active = {playback: None for playback in self._active if playback.until > now}
        return list(self._active)

    def begin(self, title: Title, client: Client, now: float) -> Playback:
        """A playlist that offers renditions was asked for. A named user's earlier playback of it ends."""
        alike = self._alike.get(_key(title, client), ())
        for earlier in [each for each in alike if client.user or (each.client == client and not each.stream)]:
            self._remove(earlier)
        return self._add(title, client, now)

    def latest(self, title: Title, client: Client, now: float) -> Playback | None:
        """The playback that most likely reloads a playlist."""
        alike = [each for each in self._alike.get(_key(title, client), ()) if each.until > now]
        return max(alike, key=lambda each: (each.client == client, each.until), default=None)

    def find(self, stream: Stream, number: int, client: Client, now: float) -> Playback:
        """The playback that asks for a segment.

        Unnamed viewers behind one address are told apart by their connection and the segment that they are
        due.
        """
        alike = self._alike.get(_key(stream.title, client))
        if not alike:
            return self._add(stream.title, client, now)
        if len(alike) == 1 and (client.user or alike[0].client == client):
            return alike[0]
        found, best = None, 0
        for each in alike:
            due = each.number + 1 == number if each.stream else each.until > now
            near = each.until > now and (stream.ladder is None or abs(each.number - number) <= 1)
            if (score := 4 * (each.client == client) + 2 * due + near) > best:
                found, best = each, score
        if found is None:
            return self._add(stream.title, client, now)
        found.client = client
        return found

    def keep(self, playback: Playback, until: float) -> None:
        playback.until = max(playback.until, until)
        self._active[playback] = None
        self._all.move_to_end(playback)

    def _add(self, title: Title, client: Client, now: float) -> Playback:
        if len(self._all) >= _MOST_PLAYBACKS:
            self._remove(next(iter(self._all)))
        if len(alike := self._alike.get(_key(title, client), [])) >= _MOST_ALIKE:
            self._remove(min(alike, key=lambda each: each.until))
        playback = Playback(title, client, now + _STARTING_SECONDS)
        self._alike.setdefault(_key(title, client), []).append(playback)
        self._all[playback] = self._active[playback] = None
        return playback

    def _remove(self, playback: Playback) -> None:
        del self._all[playback]
        self._active.pop(playback, None)
        key = _key(playback.title, playback.client)
        self._alike[key].remove(playback)
        if not self._alike[key]:
            del self._alike[key]


def _key(title: Title, client: Client) -> tuple[str | None, Title]:
    return client.user or client.address, title
