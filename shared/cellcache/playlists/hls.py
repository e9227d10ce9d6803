"""Reads an HLS playlist (RFC 8216), noting where each URL and variant lies in its bytes."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple
from urllib.parse import parse_qsl

from cellcache.playlists.model import (
    Playlist,
    PlaylistError,
    Reference,
    Rendition,
    Segment,
    Span,
    Track,
    resolve,
)

BOM = b"\xef\xbb\xbf"

_ATTRIBUTE = re.compile(rb'\s*([A-Za-z0-9_-]+)=(?:"([^"]*)"|([^",]*))\s*(?:,|$)')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")
# Keys are not among them: they are usually each viewer's own, and stay as the origin wrote them.
_TAGS_WITH_URI = frozenset(
    b"#EXT-X-" + name
    for name in (b"MAP", b"MEDIA", b"I-FRAME-STREAM-INF", b"PART", b"PRELOAD-HINT", b"RENDITION-REPORT")
)
_SOUND_AND_TEXT = frozenset(
    {"mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3", "mhm1", "dtsc", "dtse", "dtsx"}
    | {"wvtt", "stpp"}
)
_MUST_MATCH = (
    *("AUDIO", "VIDEO", "SUBTITLES", "CLOSED-CAPTIONS", "VIDEO-RANGE", "HDCP-LEVEL", "PATHWAY-ID"),
    *("ALLOWED-CPC", "REQ-VIDEO-LAYOUT"),
)
"""Variants that differ in one of these are no substitutes: some player can use only one of them."""


class _Line(NamedTuple):
    text: bytes
    """Without the space around it."""
    at: int
    whole: Span


def parse(target: str, body: bytes, limit: int, imported: Mapping[str, str] | None = None) -> Playlist:
    """A multivariant or a media playlist, of at most `limit` segments."""
    body.decode()
    lines = _lines(body)
    header = next(lines, None)
    if header is None or header.text != b"#EXTM3U":
        raise ValueError("it does not begin with #EXTM3U")
    reader = _Reader(target, imported or {})
    for line in lines:
        reader.read(line)
        if len(reader.references) > limit:
            raise PlaylistError(f"it lists more than {limit} objects")
    return reader.playlist(body, header)


class _Reader:
    """Takes a playlist's lines in order."""

    def __init__(self, target: str, imported: Mapping[str, str]) -> None:
        self.references: list[Reference] = []
        self._target = target
        self._imported = imported
        self._renditions: list[Rendition] = []
        self._segments: list[Segment] = []
        self._initialization: list[str] = []
        self._variables: dict[str, str] = {}
        self._pathway_at: list[int] = []
        self._variant: _Line | None = None
        self._seconds: float | None = None
        self._range: bytes | None = None
        self._first = 0
        self._gap = self._ended = self._steered = self._has_variants = False

    def read(self, line: _Line) -> None:
        if not line.text.startswith(b"#"):
            return self._uri(line)
        tag, _, value = line.text.partition(b":")
        if tag == b"#EXTINF":
            self._seconds = float(value.partition(b",")[0])
            if not math.isfinite(self._seconds):
                raise ValueError("a segment's duration is not a number")
        elif tag == b"#EXT-X-BYTERANGE":
            self._range = value
        elif tag == b"#EXT-X-GAP":
            self._gap = True
        elif tag == b"#EXT-X-STREAM-INF":
            self._no_variant_is_open()
            self._variant = line
        elif tag in _TAGS_WITH_URI:
            self._tag_with_uri(tag, line)
        elif tag == b"#EXT-X-MEDIA-SEQUENCE":
            self._first += int(value)
        elif tag == b"#EXT-X-SKIP":
            self._first += int(_attributes(line)[0]["SKIPPED-SEGMENTS"])
        elif tag == b"#EXT-X-ENDLIST" or line.text == b"#EXT-X-PLAYLIST-TYPE:VOD":
            self._ended = True
        elif tag == b"#EXT-X-CONTENT-STEERING":
            self._steered = True
        elif tag == b"#EXT-X-DEFINE":
            self._define(_attributes(line)[0])

    def playlist(self, body: bytes, header: _Line) -> Playlist:
        self._no_variant_is_open()
        references = tuple(self.references)
        if not self._has_variants and not self._renditions:
            initialization = tuple(dict.fromkeys(self._initialization))
            track = Track(tuple(self._segments), self._first, initialization, live=not self._ended)
            return Playlist("hls", self._target, body, track=track, references=references, live=track.live)
        if self._segments:
            raise ValueError("it has both variants and segments")
        return Playlist(
            "hls",
            self._target,
            body,
            tuple(self._renditions),
            references=references,
            steering_at=header.whole[1] if self._has_variants and not self._steered else None,
            pathway_at=tuple(self._pathway_at),
            variables=tuple(self._variables.items()),
        )

    def _define(self, said: dict[str, str]) -> None:
        """A variable takes its value from the tag, from the multivariant playlist or from the query."""
        if "NAME" in said:
            self._variables[said["NAME"]] = said.get("VALUE", "")
        query = dict(parse_qsl(self._target.partition("?")[2].replace("+", "%2B")))
        for source, values in ("IMPORT", self._imported), ("QUERYPARAM", query):
            if source in said and said[source] in values:
                self._variables[said[source]] = values[said[source]]

    def _no_variant_is_open(self) -> None:
        if self._variant:
            raise ValueError("an EXT-X-STREAM-INF has no URI")

    def _refer(self, text: str, span: Span, media: bool) -> str:
        self.references.append(Reference(span, text, self._target, media and "{$" not in text))
        if self._variables:
            text = _VARIABLE.sub(lambda used: self._variables.get(used[1], used[0]), text)
        return resolve(self._target, text)

    def _uri(self, line: _Line) -> None:
        url = self._refer(line.text.decode(), (line.at, line.at + len(line.text)), media=True)
        if variant := self._variant:
            said = self._pathway(variant)
            peak = int(said["BANDWIDTH"])
            average = int(said.get("AVERAGE-BANDWIDTH", peak))
            if not (0 <= peak < 2**40 and 0 <= average < 2**40):
                raise ValueError("a variant's BANDWIDTH is out of range")
            ladder = _ladder(said) if peak else None
            self._add(peak, average or peak, ladder, url, (variant.whole, line.whole))
            self._variant, self._has_variants = None, True
        else:
            self._segments.append(Segment(url, max(0, self._seconds or 0), *self._byte_range(), self._gap))
            self._seconds, self._range, self._gap = None, None, False

    def _add(self, peak: int, average: int, ladder: str | None, url: str, spans: tuple[Span, ...]) -> None:
        self._renditions.append(
            Rendition(str(len(self._renditions)), peak, average, ladder, url, None, spans)
        )

    def _byte_range(self) -> tuple[int | None, int | None]:
        if self._range is None:
            return None, None
        length, _, start = self._range.partition(b"@")
        if start:
            return int(start), int(length)
        before = self._segments[-1]
        return (before.start or 0) + (before.length or 0), int(length)

    def _pathway(self, line: _Line) -> dict[str, str]:
        """A variant's attributes. Notes where its pathway would be named."""
        said = _attributes(line)[0]
        self._steered |= "PATHWAY-ID" in said
        self._pathway_at.append(line.at + len(line.text.rstrip(b",")))
        return said

    def _tag_with_uri(self, tag: bytes, line: _Line) -> None:
        said, spans = _attributes(line)
        if tag == b"#EXT-X-I-FRAME-STREAM-INF":
            self._pathway(line)
        if "URI" not in said:
            return
        url = self._refer(said["URI"], spans["URI"], media=said.get("TYPE") != "SUBTITLES")
        if tag == b"#EXT-X-MAP":
            self._initialization.append(url)
        elif tag in (b"#EXT-X-MEDIA", b"#EXT-X-I-FRAME-STREAM-INF"):
            self._add(0, 0, None, url, ())


def _lines(body: bytes) -> Iterator[_Line]:
    at = len(BOM) if body.startswith(BOM) else 0
    for line in body[at:].splitlines(keepends=True):
        if text := line.strip():
            yield _Line(text, at + len(line) - len(line.lstrip()), (at, at + len(line)))
        at += len(line)


def _attributes(line: _Line) -> tuple[dict[str, str], dict[str, Span]]:
    """A tag's attributes, and where each value lies (§4.2)."""
    values, spans = {}, {}
    at = line.text.index(b":") + 1
    while at < len(line.text):
        if (found := _ATTRIBUTE.match(line.text, at)) is None:
            raise ValueError(f"cannot read the attributes of {line.text[:60].decode(errors='replace')}")
        name, group = found[1].decode(), 2 if found[2] is not None else 3
        values[name] = found[group].decode()
        spans[name] = line.at + found.start(group), line.at + found.end(group)
        at = found.end()
    return values, spans


def _ladder(said: dict[str, str]) -> str | None:
    """What a player must support to use a variant. None for sound alone."""
    listed = f"{said.get('CODECS', '')},{said.get('SUPPLEMENTAL-CODECS', '')}".lower().split(",")
    codecs = {codec.strip().partition(".")[0] for codec in listed} - {""}
    if codecs and codecs <= _SOUND_AND_TEXT:
        return None
    return " ".join([*sorted(codecs), *(f"{name}={said[name]}" for name in _MUST_MATCH if name in said)])
