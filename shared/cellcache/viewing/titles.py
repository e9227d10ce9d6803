"""The titles whose playlists have passed through a cell, and how much of each rendition the pool holds."""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from xxhash import xxh3_64_hexdigest

from cellcache.playlists import Playlist, Rendition, Track

AHEAD = 8
"""The segments in front of a playback by which its cost to the link is judged."""
_SAMPLED = 24
"""The segments, spread over a rendition, by which its cached share is judged."""
_MOST_SEGMENTS = 100_000
_MOST_TITLES = 1000
_MOST_RUNGS = 32

Keys = Mapping[str, str]
"""The cache key of each URL in a playlist that leads through the cell."""


@dataclass(eq=False)
class Stream:
    """One rendition of a title, as far as it is known. Its track is missing until its playlist has passed."""

    title: "Title"
    rendition: Rendition
    ladder: "Ladder | None" = None
    rung: int = 0
    track: Track | None = None
    keys: list[str | None] = field(default_factory=list)
    held: dict[int, tuple[bool, float]] = field(default_factory=dict)
    """By a segment's number: whether the pool held it, and when that was learned."""

    def numbers(self, start: int | None = None, count: int = AHEAD) -> range:
        """The numbers of up to `count` listed segments, from `start` or from the beginning."""
        if self.track is None:
            return range(0)
        first, end = self.track.first, self.track.first + len(self.keys)
        start = first if start is None else max(start, first)
        return range(start, min(start + count, end))

    def sample(self) -> range:
        every = self.numbers(count=len(self.keys))
        return every[:: max(1, -(-len(every) // _SAMPLED))]

    def missing(self, numbers: Iterable[int]) -> int:
        """How many of these segments are not known to be held."""
        return sum(not self.held.get(number, (False,))[0] for number in numbers)

    def cached_share(self) -> float | None:
        sample = self.sample()
        if not any(number in self.held for number in sample):
            return None
        return 1 - self.missing(sample) / len(sample)


@dataclass(eq=False)
class Ladder:
    """A title's video renditions that can stand in for each other, lowest first."""

    id: str
    streams: list[Stream]


@dataclass(eq=False)
class Title:
    """What one multivariant playlist or MPD offers. A media playlist that none has named is one too."""

    id: str
    target: str
    """Its playlist's path and query."""
    streams: dict[str, Stream] = field(default_factory=dict)
    """By the rendition's name."""
    ladders: dict[str, Ladder] = field(default_factory=dict)
    playlist_keys: list[str] = field(default_factory=list)
    short_of: list[float] = field(default_factory=list)
    """When its latest playbacks began that were held back."""
    reached: int = 0
    """The most segments from the start that a playback has got to."""

    @property
    def name(self) -> str:
        """The path alone: a query may hold a viewer's signature."""
        return self.target.partition("?")[0]

    @property
    def live(self) -> bool:
        return any(stream.track.live for stream in self.streams.values() if stream.track)


class Titles:
    """Remembers the most recently played, up to a bound on their segments."""

    def __init__(self) -> None:
        self.places: dict[str, tuple[Stream, int]] = {}
        """By cache key: a segment's stream and its index there. For a file of many segments, the first."""
        self._titles: OrderedDict[str, Title] = OrderedDict()
        self._by_playlist: dict[str, Stream] = {}
        self._segments = 0

    def recent(self) -> Iterable[Title]:
        return reversed(self._titles.values())

    def touch(self, title: Title) -> None:
        if title.id in self._titles:
            self._titles.move_to_end(title.id)

    def knows(self, playlist_key: str) -> bool:
        """Whether a media playlist is known as a rendition of some title."""
        stream = self._by_playlist.get(playlist_key)
        return stream is not None and stream.rendition.url is not None

    def learn(self, key: str, playlist: Playlist, keys: Keys) -> Title:
        """Take in a playlist, and return the title that it belongs to."""
        if playlist.track is None:
            title = self._learn_title(key, playlist, keys)
        else:
            if (stream := self._by_playlist.get(key)) is None:
                title = self._titles[key] = Title(key, playlist.target, playlist_keys=[key])
                stream = title.streams[""] = self._by_playlist[key] = Stream(title, Rendition("", 0, 0, None))
            title = stream.title
            self._list(stream, playlist.track, keys)
        self.touch(title)
        while len(self._titles) > 1 and (self._segments > _MOST_SEGMENTS or len(self._titles) > _MOST_TITLES):
            self._forget(self._titles.popitem(last=False)[1])
        return title

    def _learn_title(self, key: str, playlist: Playlist, keys: Keys) -> Title:
        # Multivariant playlists that differ only in a signature of their own are one title.
        listed = [(each.bitrate, each.ladder, keys.get(each.url or "")) for each in playlist.renditions]
        name = xxh3_64_hexdigest(repr(listed if any(found for *_, found in listed) else key).encode())
        title = self._titles.setdefault(name, Title(name, playlist.target))
        former, title.streams, title.playlist_keys = title.streams, {}, []
        for rendition in playlist.renditions:
            stream = former.pop(rendition.name) if rendition.name in former else Stream(title, rendition)
            title.streams[rendition.name] = stream
            stream.rendition, stream.ladder = rendition, None
            if rendition.track:
                self._list(stream, rendition.track, keys)
            elif playlist_key := keys.get(rendition.url or ""):
                title.playlist_keys.append(playlist_key)
                self._adopt(playlist_key, stream)
        for stream in former.values():
            self._unlist(stream)
        ladders, title.ladders = title.ladders, {}
        for family, renditions in playlist.ladders().items():
            streams = [title.streams[each.name] for each in renditions if _leads_here(each, keys)]
            if streams and len(streams) <= _MOST_RUNGS:
                ladder = ladders.get(family) or Ladder(xxh3_64_hexdigest(f"{name} {family}".encode()), [])
                ladder.streams, title.ladders[family] = streams, ladder
                for rung, stream in enumerate(streams):
                    stream.ladder, stream.rung = ladder, rung
        return title

    def _adopt(self, playlist_key: str, stream: Stream) -> None:
        """Give a stream the segments that were known under another title, or under none."""
        known = self._by_playlist.get(playlist_key)
        self._by_playlist[playlist_key] = stream
        if known and known is not stream and known.track:
            keys = {
                segment.url: key for segment, key in zip(known.track.segments, known.keys, strict=True) if key
            }
            self._list(stream, known.track, keys)
            stream.held = known.held
            if known.rendition.url is None:
                self._titles.pop(known.title.id, None)
                self._unlist(known)

    def _list(self, stream: Stream, track: Track, keys: Keys) -> None:
        if stream.track is track and (
            not stream.keys or self.places.get(stream.keys[0] or "") == (stream, 0)
        ):
            return
        self._unlist(stream)
        stream.track, stream.keys = track, [keys.get(segment.url) for segment in track.segments]
        stream.held = {
            number: held for number, held in stream.held.items() if track.live and number >= track.first
        }
        self._segments += len(stream.keys)
        for index in reversed(range(len(stream.keys))):
            if key := stream.keys[index]:
                self.places[key] = stream, index

    def _unlist(self, stream: Stream) -> None:
        for key in stream.keys:
            if key and self.places.get(key, (None,))[0] is stream:
                del self.places[key]
        self._segments -= len(stream.keys)
        stream.track, stream.keys = None, []

    def _forget(self, title: Title) -> None:
        for stream in title.streams.values():
            self._unlist(stream)
        for key in title.playlist_keys:
            if key in self._by_playlist and self._by_playlist[key].title is title:
                del self._by_playlist[key]


def index_at(stream: Stream, first: int, offset: int) -> int:
    """The index of the segment at an offset in a file of many, whose first has the index `first`."""
    segments, key = stream.track.segments if stream.track else (), stream.keys[first]

    def start(index: int) -> int:
        return (segments[index].start or 0) if stream.keys[index] == key else offset + 1

    return max(first, bisect_right(range(len(segments)), offset, lo=first, key=start) - 1)


def _leads_here(rendition: Rendition, keys: Keys) -> bool:
    """A rendition that players fetch from another host is beyond the pool's knowledge, and is left alone."""
    if rendition.track:
        return all(segment.url in keys for segment in rendition.track.segments[:1])
    return rendition.url in keys
