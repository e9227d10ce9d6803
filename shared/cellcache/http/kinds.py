"""What kind of thing a response is, by its path and media type. Each kind has its own caching defaults."""

import re
from collections.abc import Mapping
from enum import Enum, auto

_PLAYLIST_ENDINGS = (".m3u8", ".m3u", ".mpd")
_PLAYLIST_TYPES = ("mpegurl", "dash+xml")
_SEGMENT_PATH = re.compile(
    r"\.(?:ts|m4s|cmf[vat]|aac|ac3|ec3|vtt|webvtt)$|(?:init|seg|chunk|frag|part)[^/]*\.(?:mp4|m4[av]|webm)$"
)
_SEGMENT_TYPES = ("video/mp2t", "video/iso.segment", "audio/iso.segment", "text/vtt")
_MEDIA_PATH = re.compile(
    r"\.(?:mp4|m4[abv]|mov|mkv|webm|avi|flv|wmv|mpe?g|m2ts|3gp|mp3|og[agv]|opus|flac|wav)$"
)
_MEDIA_TYPES = ("video/", "audio/", "application/mp4", "application/ogg")
_DOCUMENT_TYPE = re.compile(r"^text/|json|xml|javascript")
_DYNAMIC = re.compile(rb"""\stype\s*=\s*["']dynamic["']""")

TITLE_ENDINGS = (".m3u8", ".mpd", ".mp4", ".m4v", ".m4a", ".mov", ".mkv", ".webm", ".mp3")
"""Of the paths that a player is commonly given."""


class Kind(Enum):
    PLAYLIST = auto()
    """An HLS or DASH manifest, which a live stream rewrites under one name."""
    SEGMENT = auto()
    """A few seconds of a stream. An encoder that restarts may use its name again."""
    MEDIA_FILE = auto()
    OTHER_FILE = auto()
    """Not known to be media, but it has a validator or a binary type, as a file on a disk has."""
    DOCUMENT = auto()
    """A page, an API's answer, or anything else that may have been made for one viewer."""

    @property
    def is_media(self) -> bool:
        return self in (Kind.SEGMENT, Kind.MEDIA_FILE)

    @property
    def is_file(self) -> bool:
        return self.is_media or self is Kind.OTHER_FILE


def kind_of(key: str, response: Mapping[str, str]) -> Kind:
    path, media_type = _path(key), response.get("content-type", "").lower()
    if path.endswith(_PLAYLIST_ENDINGS) or any(kind in media_type for kind in _PLAYLIST_TYPES):
        return Kind.PLAYLIST
    if media_type.startswith(("text/html", "application/json")):  # a login page, whatever its URL
        return Kind.DOCUMENT
    if _SEGMENT_PATH.search(path) or media_type.startswith(_SEGMENT_TYPES):
        return Kind.SEGMENT
    if _MEDIA_PATH.search(path) or media_type.startswith(_MEDIA_TYPES):
        return Kind.MEDIA_FILE
    if _DOCUMENT_TYPE.search(media_type):
        return Kind.DOCUMENT
    from_disk = "etag" in response or "last-modified" in response or "octet-stream" in media_type
    return Kind.OTHER_FILE if from_disk else Kind.DOCUMENT


def names_playlist(key: str) -> bool:
    """Whether the path alone shows it to be a playlist."""
    return _path(key).endswith(_PLAYLIST_ENDINGS)


def is_finished(playlist: bytes) -> bool:
    """Whether a playlist will stay as it is: it is a master playlist, or its stream has ended."""
    if b"#EXTM3U" not in playlist[:1024]:
        return b"MPD" in playlist and not _DYNAMIC.search(playlist)
    is_master = b"#EXT-X-STREAM-INF" in playlist and b"#EXTINF" not in playlist
    return is_master or b"#EXT-X-ENDLIST" in playlist or b"#EXT-X-PLAYLIST-TYPE:VOD" in playlist


def _path(key: str) -> str:
    return key.partition("\n")[0].partition("?")[0].lower()
