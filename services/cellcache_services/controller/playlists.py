"""What an HLS playlist (RFC 8216) or a DASH MPD (ISO/IEC 23009-1) lists. No I/O."""

import re
from collections.abc import Iterator
from itertools import islice
from math import ceil
from urllib.parse import urljoin
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from cellcache.errors import CellcacheError

# Keys are left out: they are small, and usually each viewer's own.
_HLS_URI = re.compile(r'#EXT-X-(?:MAP|MEDIA|I-FRAME-STREAM-INF):(?:.*,)?URI="([^"]*)"')
_IDENTIFIER = re.compile(r"\$(\w*)(?:%0(\d\d?)d)?\$")
_NUMBER = r"(\d+(?:\.\d+)?)"
_DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?"
)

Levels = tuple[Element, ...]
"""A representation with the elements that it inherits from, outermost first."""


class PlaylistError(CellcacheError):
    """A playlist whose segments cannot be listed."""


def is_playlist(target: str) -> bool:
    return target.partition("?")[0].lower().endswith((".m3u8", ".m3u", ".mpd"))


def listed_in(target: str, body: bytes, limit: int) -> list[str]:
    """The URL or path of each playlist and segment that the playlist at `target` names, each once."""
    try:
        is_dash = target.partition("?")[0].lower().endswith(".mpd")
        listed = list(islice(_dash(target, body) if is_dash else _hls(target, body), limit + 1))
    except (ParseError, ValueError, ArithmeticError, LookupError) as error:
        raise PlaylistError(f"it is not a valid playlist: {error}") from error
    if len(listed) > limit:
        raise PlaylistError(f"it lists more than {limit} objects")
    return list(dict.fromkeys(listed))


def _hls(target: str, body: bytes) -> Iterator[str]:
    text = body.decode("utf-8-sig").lstrip()
    if not text.startswith("#EXTM3U"):
        raise ValueError("it does not begin with #EXTM3U")
    for line in map(str.strip, text.splitlines()):
        if tag := _HLS_URI.match(line):
            yield urljoin(target, tag[1])
        elif line and not line.startswith("#"):
            yield urljoin(target, line)


class _WithoutEntities(TreeBuilder):
    def doctype(self, *_: object) -> None:
        raise ValueError("an MPD has no DOCTYPE")


def _dash(target: str, body: bytes) -> Iterator[str]:
    parser = XMLParser(target=_WithoutEntities())
    parser.feed(body)
    mpd = parser.close()
    if mpd.tag.rpartition("}")[2] != "MPD":
        raise ValueError("its root is not MPD")
    for period, seconds in _periods(mpd):
        for adaptation in period.iterfind("{*}AdaptationSet"):
            for representation in adaptation.iterfind("{*}Representation"):
                levels = mpd, period, adaptation, representation
                base = target
                for level in levels:
                    base = urljoin(base, level.findtext("{*}BaseURL", "").strip())
                for reference in _segments(levels, seconds):
                    yield urljoin(base, reference)


def _periods(mpd: Element) -> Iterator[tuple[Element, float | None]]:
    """Each period with its length in seconds, which a live one lacks."""
    periods = mpd.findall("{*}Period")
    ends = [period.get("start") for period in periods[1:]] + [mpd.get("mediaPresentationDuration")]
    start = 0.0
    for period, end in zip(periods, ends, strict=False):
        start = _seconds(period.get("start")) or start
        seconds = _seconds(period.get("duration"))
        if seconds is None and (until := _seconds(end)) is not None:
            seconds = until - start
        yield period, seconds
        start += seconds or 0


def _segments(levels: Levels, seconds: float | None) -> Iterator[str]:
    """A representation's segments. An empty reference means the file that its BaseURL names."""
    for kind in ("SegmentBase", "SegmentList", "SegmentTemplate"):
        if (start := _innermost(levels, "{*}" + kind + "/{*}Initialization[@sourceURL]")) is not None:
            yield start.attrib["sourceURL"]
    template: dict[str, str] = {}
    for level in levels:
        for element in level.iterfind("{*}SegmentTemplate"):
            template |= element.attrib
    if "media" in template:
        representation = levels[-1]
        names = {"RepresentationID": representation.get("id"), "Bandwidth": representation.get("bandwidth")}
        if "initialization" in template:
            yield _fill(template["initialization"], names)
        timeline = _innermost(levels, "{*}SegmentTemplate/{*}SegmentTimeline")
        for number, time in enumerate(
            _times(template, timeline, seconds), int(template.get("startNumber", 1))
        ):
            if "endNumber" in template and number > int(template["endNumber"]):
                return
            yield _fill(template["media"], names | {"Number": str(number), "Time": str(time)})
    elif (segments := _innermost(levels, "{*}SegmentList[{*}SegmentURL]")) is not None:
        yield from (segment.get("media", "") for segment in segments.iterfind("{*}SegmentURL"))
    else:
        yield ""


def _times(template: dict[str, str], timeline: Element | None, seconds: float | None) -> Iterator[int]:
    """When each segment begins, in the template's timescale."""
    offset = int(template.get("presentationTimeOffset", 0))
    end = None if seconds is None else offset + round(seconds * int(template.get("timescale", 1)), 3)
    if timeline is not None:
        runs = [run.attrib for run in timeline.iterfind("{*}S")]
    elif "duration" in template:
        runs = [{"t": str(offset), "d": template["duration"], "r": "-1"}]
    else:
        runs = [{"d": "1"}]
    time = 0
    for run, following in zip(runs, [*runs[1:], {}], strict=False):
        time, length, count = int(run.get("t", time)), int(run["d"]), int(run.get("r", 0)) + 1
        if count <= 0:  # until the next run, or the end of the period
            if (until := int(following["t"]) if "t" in following else end) is None:
                raise PlaylistError("it is live and names no last segment")
            count = ceil((until - time) / length)
        yield from range(time, time + count * length, length)
        time += count * length


def _innermost(levels: Levels, path: str) -> Element | None:
    return next((found for level in reversed(levels) if (found := level.find(path)) is not None), None)


def _fill(template: str, values: dict[str, str | None]) -> str:
    def value(identifier: re.Match[str]) -> str:
        if not identifier[1]:
            return "$"
        if (text := values.get(identifier[1])) is None:
            raise ValueError(f"its template uses {identifier[0]}, which has no value")
        return text.zfill(int(identifier[2] or 0))

    return _IDENTIFIER.sub(value, template)


def _seconds(duration: str | None) -> float | None:
    if duration is None:
        return None
    if (parts := _DURATION.fullmatch(duration.strip())) is None:
        raise ValueError(f"{duration[:40]!r} is not a duration")
    return sum(
        float(part or 0) * unit for part, unit in zip(parts.groups(), (86400, 3600, 60, 1), strict=True)
    )
