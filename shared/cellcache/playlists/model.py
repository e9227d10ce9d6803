"""What a playlist says, in the same terms for HLS and DASH, and where in its bytes it says so."""

from dataclasses import dataclass
from typing import Literal, NamedTuple
from urllib.parse import urljoin

from cellcache.errors import CellcacheError

Span = tuple[int, int]
"""The first byte, and the one after the last."""


class PlaylistError(CellcacheError):
    """A playlist that is malformed, too large or not understood."""


class Segment(NamedTuple):
    """One download of a player. With `start`, it is a range of the file."""

    url: str
    seconds: float
    start: int | None = None
    length: int | None = None
    """None with a `start`: the place is an estimate, since only the file's own index knows it."""
    gap: bool = False
    """It has no media, and players do not ask for it."""


@dataclass(frozen=True)
class Track:
    """The segments of one rendition, in playing order."""

    segments: tuple[Segment, ...]
    first: int = 0
    """The first segment's number. In a live playlist it rises as the window slides."""
    initialization: tuple[str, ...] = ()
    live: bool = False


@dataclass(frozen=True)
class Rendition:
    """An HLS variant or alternative rendition, or a DASH representation."""

    name: str
    """Unique in its playlist, and the same when a live playlist is reloaded."""
    bitrate: int
    """The peak in bits a second, which is what players choose by. Zero if it is not stated."""
    average: int
    ladder: str | None
    """Renditions of one ladder can stand in for each other. None: it is never left out, as with audio."""
    url: str | None = None
    """HLS: the media playlist that lists its segments."""
    track: Track | None = None
    """DASH: its segments."""
    spans: tuple[Span, ...] = ()
    """The bytes to cut in order to leave it out."""


class Reference(NamedTuple):
    """A URL as the playlist spells it."""

    span: Span
    text: str
    base: str
    """What it is relative to."""
    media: bool
    """Whether players fetch it as they play sound or picture, so that it should name the user."""


@dataclass(frozen=True)
class Playlist:
    """A parsed playlist. Its URLs are resolved against `target`."""

    protocol: Literal["hls", "dash"]
    target: str
    body: bytes
    renditions: tuple[Rendition, ...] = ()
    track: Track | None = None
    """The segments of an HLS media playlist, which has no renditions."""
    references: tuple[Reference, ...] = ()
    live: bool = False
    endless: bool = False
    """Whether its segments follow from the clock, and it names no last one."""
    steering_at: int | None = None
    """Where Content Steering would be declared. None if it has its own, or cannot take any."""
    pathway_at: tuple[int, ...] = ()
    """Where the pathway would be named: on each HLS variant, or in a new BaseURL of an MPD."""
    base_url: Reference | None = None
    """An MPD's own BaseURL, whose span is the whole element."""
    prefix: str = ""
    """The namespace prefix of an MPD's elements, with its colon."""
    variables: tuple[tuple[str, str], ...] = ()
    """Those that a multivariant playlist defines, for its media playlists to import."""

    def ladders(self) -> dict[str, list[Rendition]]:
        """Each ladder's renditions, lowest first."""
        ladders: dict[str, list[Rendition]] = {}
        for rendition in sorted(self.renditions, key=lambda rendition: rendition.bitrate):
            if rendition.ladder is not None:
                ladders.setdefault(rendition.ladder, []).append(rendition)
        return ladders


def resolve(base: str, reference: str) -> str:
    """`urljoin`, with a short cut for the plain file names that most playlists hold by the thousand."""
    if reference[:1].isalnum() and ":" not in reference and "/." not in reference and base[:1] == "/":
        return base[: base.partition("?")[0].rindex("/") + 1] + reference
    return urljoin(base, reference)
