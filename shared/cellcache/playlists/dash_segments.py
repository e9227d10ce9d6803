"""Lists a DASH representation's segments from its template, list or single file (ISO/IEC 23009-1 §5.3.9)."""

import re
from collections.abc import Iterator
from itertools import islice
from math import ceil
from typing import NamedTuple
from xml.etree.ElementTree import Element

from cellcache.playlists.model import Segment, Track, resolve

_IDENTIFIER = re.compile(r"\$(\w*)(?:%0(\d\d?)d)?\$")
_SLICE_SECONDS = 4
"""The length of the stretches that stand in for the segments of a single file."""
_BEHIND_SECONDS, _AHEAD_SECONDS = 120, 900
"""How far around the present the segments of an endless template are listed."""

Levels = tuple[Element, ...]
"""A representation with the elements that it inherits from, outermost first."""


class Timing(NamedTuple):
    """A period's place in time."""

    seconds: float | None
    """Its length, which a live one lacks."""
    elapsed: float | None
    """How long a live one has run, if the time is known."""
    live: bool


def track(levels: Levels, base: str, timing: Timing, limit: int) -> tuple[Track, bool]:
    """A representation's segments, up to one past `limit`, and whether they go on without end."""
    initialization = [
        start.attrib["sourceURL"]
        for kind in ("SegmentBase", "SegmentList", "SegmentTemplate")
        if (start := _innermost(levels, f"{kind}/Initialization[@sourceURL]")) is not None
    ]
    template, endless = _inherited(levels, "SegmentTemplate"), False
    if "media" in template:
        names = {"RepresentationID": levels[-1].get("id"), "Bandwidth": levels[-1].get("bandwidth")}
        if "initialization" in template:
            initialization.append(_fill(template["initialization"], names))
        runs = _runs(template, _innermost(levels, "SegmentTemplate/SegmentTimeline"))
        endless = timing.seconds is None and bool(runs) and int(runs[-1].get("r", 0)) < 0
        numbered = _templated(template, runs, names, base, timing)
    elif (listing := _innermost(levels, "SegmentList[SegmentURL]")) is not None:
        numbered = _listed(levels, listing, base, timing)
    else:
        numbered = enumerate(_sliced(base, int(levels[-1].get("bandwidth", 0)), timing.seconds))
    found = list(islice(numbered, limit + 1))
    segments, first = tuple(segment for _, segment in found), found[0][0] if found else 0
    return Track(segments, first, tuple(resolve(base, url) for url in initialization), timing.live), endless


def _templated(
    template: dict[str, str],
    runs: list[dict[str, str]],
    names: dict[str, str | None],
    base: str,
    timing: Timing,
) -> Iterator[tuple[int, Segment]]:
    scale, media = int(template.get("timescale", 1)), template["media"]
    for number, time, length in _times(template, runs, timing):
        if "endNumber" in template and number > int(template["endNumber"]):
            return
        url = resolve(base, _fill(media, names | {"Number": str(number), "Time": str(time)}))
        # A live timeline addressed by time may keep its startNumber while its window slides.
        place = round(time / length) if timing.live and "$Number" not in media else number
        yield place, Segment(url, length / scale)


def _listed(levels: Levels, listing: Element, base: str, timing: Timing) -> Iterator[tuple[int, Segment]]:
    said, entries = _inherited(levels, "SegmentList"), listing.findall("SegmentURL")
    if "duration" in said:
        seconds = int(said["duration"]) / int(said.get("timescale", 1))
    else:
        seconds = (timing.seconds or 0) / len(entries)
    for number, entry in enumerate(entries, int(said.get("startNumber", 1))):
        url = resolve(base, entry.get("media", ""))
        first, _, last = entry.get("mediaRange", "").partition("-")
        span = (int(first), int(last) - int(first) + 1) if last else (None, None)
        yield number, Segment(url, seconds, *span)


def _sliced(url: str, bitrate: int, seconds: float | None) -> Iterator[Segment]:
    for index in range(max(1, ceil((seconds or 0) / _SLICE_SECONDS))):
        yield Segment(url, _SLICE_SECONDS, index * _SLICE_SECONDS * bitrate // 8)


def _runs(template: dict[str, str], timeline: Element | None) -> list[dict[str, str]]:
    if timeline is not None:
        return [run.attrib for run in timeline.iterfind("S")]
    if "duration" in template:
        return [{"t": template.get("presentationTimeOffset", "0"), "d": template["duration"], "r": "-1"}]
    return [{"d": "1"}]


def _times(
    template: dict[str, str], runs: list[dict[str, str]], timing: Timing
) -> Iterator[tuple[int, int, int]]:
    """Each segment's number, and its start and length in the template's timescale."""
    offset, scale = int(template.get("presentationTimeOffset", 0)), int(template.get("timescale", 1))
    number, time = int(template.get("startNumber", 1)), 0
    for run, following in zip(runs, [*runs[1:], {}], strict=False):
        time, length, count = int(run.get("t", time)), int(run["d"]), int(run.get("r", 0)) + 1
        if length <= 0:
            raise ValueError("a segment has no duration")
        skipped = 0
        if count <= 0:  # until the next run, the end of the period, or for ever
            if "t" in following:
                until: float = int(following["t"])
            elif timing.seconds is not None:
                until = offset + round(timing.seconds * scale, 3)
            elif timing.elapsed is not None:
                until = offset + (timing.elapsed + _AHEAD_SECONDS) * scale
                skipped = max(0, int((offset + (timing.elapsed - _BEHIND_SECONDS) * scale - time) / length))
            else:
                return
            count = max(0, ceil((until - time) / length))
        yield from ((number + index, time + index * length, length) for index in range(skipped, count))
        number, time = number + count, time + count * length


def _inherited(levels: Levels, name: str) -> dict[str, str]:
    return {key: value for level in levels for found in level.iterfind(name) for key, value in found.items()}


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
