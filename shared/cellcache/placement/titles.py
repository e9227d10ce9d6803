"""Tell from an object's key which title it belongs to, and where in the title it comes.

Stored blocks are found by these rules, so they must never change between releases. They err towards keeping
titles apart: a title taken for two costs peer traffic, while a catalogue taken for one would fill one cell.
"""

import re
from typing import NamedTuple

from cellcache import synthetic

_PLAYLIST = re.compile(r"\.(?:m3u8?|mpd)$")
_SEGMENT = re.compile(
    r"\.(?:ts|m4[sva]|cmf[vat]|aac|vtt)$|(?:^|[-_.])(?:init|seg|segment|chunk|frag|fragment)(?![a-z])"
)
_EXTENSION = re.compile(r"\.[a-z][a-z0-9]{1,4}$")
_NUMBER = re.compile(r"(?:^|[-_.])(?:seg|segment|frag|fragment)[-_]?(\d+)|(\d+)$")
_FILE = re.compile(r"\.(?:mp4|webm|mp3)$")
_QUALITY = r"\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d{2,5}k(?:bps)?|(?:stream|rendition|track)_\d|video|audio"
_RENDITION_FOLDER = re.compile(rf"{_QUALITY}|hls|dash|low|mid|medium|high|sd|hd")
_NUMBERED_FOLDER = re.compile(r"(?:stream|rendition|track|v)-?\d")
"""Near the root, such a folder is as likely to be a title."""
_COMMON_WORD = re.compile(
    rf"(?<![a-z0-9])(?:{_QUALITY}|seg|segment|chunk|chunklist|frag|fragment|init|index|master|main|manifest"
    r"|playlist|prog|media|stream|filesequence|data|(?<=[-_.])(?:stream|[vaf])\d)(?![a-z0-9])"
)
_SEPARATORS = re.compile(r"[-_.]+")
_MAX_DIGITS = 18


class TitlePart(NamedTuple):
    """An object's place in its title."""

    title: str
    """The same for a title's playlists and segments, in all renditions. Any other object's is its key."""
    rendition: str = ""
    """The same for the segments that a player fetches one after another. Empty for a whole file."""
    number: int | None = None
    """Of a segment."""


def title_part(key: str) -> TitlePart:
    """Read a key such as `/films/up/720p/seg-12.ts`, `/films/up_720p_012.ts` or `/films/up.mp4`."""
    name = parsed[0] if (parsed := synthetic.parse(key)) else key
    path, _, query = name.partition("?")
    *folders, file = path.split("/")
    file = file.lower()
    is_playlist, is_segment = _PLAYLIST.search(file), _SEGMENT.search(file)
    if not (is_playlist or is_segment or _FILE.search(file)):
        return TitlePart(key)
    stem, number = _EXTENSION.sub("", file), None
    if is_segment and not is_playlist and (found := _NUMBER.search(stem)):
        start, stop = found.span(found.lastindex or 0)
        stem, number = stem[:start] + stem[stop:], int(stem[start:stop][-_MAX_DIGITS:])
    rendition = "/".join([*folders, stem]) + f"?{query}" if is_playlist or is_segment else ""
    while _ends_in_rendition(folders):
        folders.pop()
    own_words = _SEPARATORS.sub("-", _COMMON_WORD.sub("", stem)).strip("-")
    # Named as its single file would be, so that such a file is its own title and has a short id.
    return TitlePart("/".join([*folders, f"{own_words}.mp4"]) + (query and f"?{query}"), rendition, number)


def _ends_in_rendition(folders: list[str]) -> bool:
    """The first folder is the root, and the next is never a rendition."""
    return bool(
        (len(folders) > 2 and _RENDITION_FOLDER.fullmatch(folders[-1].lower()))
        or (len(folders) > 3 and _NUMBERED_FOLDER.fullmatch(folders[-1].lower()))
    )
