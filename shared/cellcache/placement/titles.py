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
_QUALITY = r"\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d+k(?:bps)?|(?:stream|rendition|track|[vaf])[-_]?\d|video|audio"
_RENDITION_FOLDER = re.compile(rf"{_QUALITY}|hls|dash|low|mid|medium|high|sd|hd")
_COMMON_WORD = re.compile(
    rf"(?<![a-z0-9])(?:{_QUALITY}|seg|segment|chunk|chunklist|frag|fragment|init|index|master|main|manifest"
    r"|playlist|prog|media|stream|filesequence|data)(?![a-z0-9])"
)
_SEPARATORS = re.compile(r"[-_.]+")
_MAX_DIGITS = 18


class TitlePart(NamedTuple):
    """An object's place in its title."""

    title: str
    """The same for a title's playlists and segments, in all renditions. A file is a title of its own."""
    rendition: str = ""
    """The same for the segments that a player fetches one after another."""
    number: int | None = None
    """Of a segment."""


def title_part(key: str) -> TitlePart:
    """Read a key such as `/films/up/720p/seg-12.ts`, `/films/up_720p_012.ts` or `/films/up.mp4`."""
    name = parsed[0] if (parsed := synthetic.parse(key)) else key
    path, _, query = name.partition("?")
    *folders, file = path.split("/")
    file = file.lower()
    is_playlist = _PLAYLIST.search(file)
    if not is_playlist and not _SEGMENT.search(file):
        return TitlePart(key)
    stem, number = _EXTENSION.sub("", file), None
    if not is_playlist and (found := _NUMBER.search(stem)):
        start, stop = found.span(found.lastindex or 0)
        stem, number = stem[:start] + stem[stop:], int(stem[start:stop][-_MAX_DIGITS:])
    rendition = "/".join([*folders, stem]) + f"?{query}"
    while len(folders) > 2 and _RENDITION_FOLDER.fullmatch(folders[-1].lower()):
        folders.pop()
    own_words = _SEPARATORS.sub("-", _COMMON_WORD.sub("", stem)).strip("-")
    return TitlePart("/".join([*folders, own_words]) + f"?{query}", rendition, number)
