"""Reads a DASH MPD (ISO/IEC 23009-1), noting where each URL and representation lies in its bytes."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from cellcache.playlists import dash_segments, markup
from cellcache.playlists.dash_segments import Timing
from cellcache.playlists.markup import Node, children
from cellcache.playlists.model import Playlist, PlaylistError, Reference, Rendition, resolve

_NUMBER = r"(\d+(?:\.\d+)?)"
_DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?"
)
_URL_ATTRIBUTES = {
    "SegmentTemplate": ("media", "initialization", "index"),
    "SegmentURL": ("media", "index"),
    "Initialization": ("sourceURL",),
    "RepresentationIndex": ("sourceURL",),
}
_NESTED = ("Period", "AdaptationSet", "Representation", "SegmentBase", "SegmentList", *_URL_ATTRIBUTES)
_BASE_FOLLOWS = ("ProgramInformation",)
"""What the schema puts before an MPD's BaseURL."""


def parse(target: str, body: bytes, limit: int, now: float | None) -> Playlist:
    """An MPD of at most `limit` segments. With `now`, those of an endless one are listed around that time."""
    mpd = markup.parse(body)
    if mpd.tag != "MPD":
        raise ValueError("its root is not MPD")
    renditions, endless, left = [], False, limit
    for place, (period, timing) in enumerate(_periods(mpd, now)):
        needed = _needed(period)
        for number, adaptation in enumerate(children(period, "AdaptationSet")):
            within = f"{period.get('id', place)}/{number}"
            for index, representation in enumerate(children(adaptation, "Representation")):
                levels = mpd, period, adaptation, representation
                base = target
                for level in levels:
                    base = _base(level, base)
                track, goes_on = dash_segments.track(levels, base, timing, left)
                if (left := left - max(1, len(track.segments))) < 0:
                    raise PlaylistError(f"it lists more than {limit} objects")
                endless |= goes_on
                if not 0 <= (bitrate := int(representation.get("bandwidth", 0))) < 2**40:
                    raise ValueError("a representation's bandwidth is out of range")
                optional = bitrate and representation.get("id") not in needed
                ladder = _ladder(adaptation, representation, within) if optional else None
                name = f"{within}/{index}"
                renditions.append(
                    Rendition(name, bitrate, bitrate, ladder, None, track, (representation.span,))
                )
    bases = children(mpd, "BaseURL")
    steerable = bool(renditions) and len(bases) < 2 and mpd.find("ContentSteering") is None
    return Playlist(
        "dash",
        target,
        body,
        tuple(renditions),
        references=tuple(_references(mpd, target, media=True)),
        live=mpd.get("type") == "dynamic",
        endless=endless,
        steering_at=mpd.inside[1] if steerable else None,
        pathway_at=tuple(node.span[0] for node in children(mpd) if node.tag not in _BASE_FOLLOWS)[:1],
        base_url=Reference(bases[0].span, (bases[0].text or "").strip(), target, False) if bases else None,
        prefix=mpd.prefix,
    )


def _base(node: Node, outer: str) -> str:
    return resolve(outer, text) if (text := node.findtext("BaseURL", "").strip()) else outer


def _needed(period: Node) -> set[str]:
    """The representations that others are built on or refer to."""
    named = (node.get(name, "") for node in period.iter() for name in ("dependencyId", "associationId"))
    return {name for names in named for name in names.split()}


def _ladder(adaptation: Node, representation: Node, within: str) -> str | None:
    """What a player must support to use a representation. None unless it is ordinary video."""
    said = adaptation.attrib | representation.attrib
    if not (said.get("contentType") or said.get("mimeType", "")).startswith("video"):
        return None
    if any("trickmode" in found.get("schemeIdUri", "") for found in adaptation.iterfind("EssentialProperty")):
        return None
    codecs = sorted({codec.strip().partition(".")[0] for codec in said.get("codecs", "").split(",")})
    demands = [
        value
        for node in children(representation)
        if node.tag in ("ContentProtection", "EssentialProperty")
        for _, value in sorted(node.items())
    ]
    return " ".join([within, said.get("mimeType", ""), *codecs, *demands])


def _references(node: Node, outer: str, media: bool) -> Iterator[Reference]:
    """Every URL in an element and below it."""
    kind = node.get("contentType") or node.get("mimeType") or "video"
    media &= kind.startswith(("video", "audio"))
    base = _base(node, outer)
    # A template is resolved against the BaseURLs below it, and one of them may name another host.
    below = ((found.text or "").strip() for found in node.iterfind("*//BaseURL"))
    elsewhere = next((url for url in below if "//" in url), "")
    for child in children(node):
        if child.tag in ("BaseURL", "Location") and (text := (child.text or "").strip()):
            # A folder's query would be lost when a segment's name is resolved against it.
            is_file = node.tag == "Representation" and not text.endswith("/")
            yield Reference(child.inside, text, outer, child.tag == "Location" or (media and is_file))
        for name in _URL_ATTRIBUTES.get(child.tag, ()):
            if text := child.get(name, ""):
                yield Reference(child.values[name], text, resolve(base, elsewhere), media)
        if child.tag in _NESTED:
            yield from _references(child, base, media)


def _periods(mpd: Node, now: float | None) -> Iterator[tuple[Node, Timing]]:
    periods, live = children(mpd, "Period"), mpd.get("type") == "dynamic"
    ends = [period.get("start") for period in periods[1:]] + [mpd.get("mediaPresentationDuration")]
    start, elapsed = 0.0, None
    if live and now is not None and (available := mpd.get("availabilityStartTime")):
        began = datetime.fromisoformat(available.strip())
        elapsed = now - began.replace(tzinfo=began.tzinfo or UTC).timestamp()
    for period, end in zip(periods, ends, strict=False):
        start = _seconds(period.get("start")) or start
        seconds = _seconds(period.get("duration"))
        if seconds is None and (until := _seconds(end)) is not None:
            seconds = until - start
        yield period, Timing(seconds, None if elapsed is None else elapsed - start, live)
        start += seconds or 0


def _seconds(duration: str | None) -> float | None:
    if duration is None:
        return None
    if (parts := _DURATION.fullmatch(duration.strip())) is None:
        raise ValueError(f"{duration[:40]!r} is not a duration")
    return sum(
        float(part or 0) * unit for part, unit in zip(parts.groups(), (86400, 3600, 60, 1), strict=True)
    )
