"""One cell's decisions about its viewers: what to offer each, and how to fetch and send each segment."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from cellcache.messages import Audience, HeldBack, LinkShare, LinkUse, Rung, TitleHeld, Viewing
from cellcache.viewing import fitting
from cellcache.viewing.playbacks import Client, Playback, Playbacks
from cellcache.viewing.titles import AHEAD, Ladder, Stream, Title, Titles, index_at
from cellcache.viewing.urgency import Need, Urgency

_LOW_SEGMENTS = 1.25
"""A player with less than this many segments buffered is about to stall."""
_RUSH_HALF_LIFE = 4
_ELSEWHERE = 256
_AUDIENCES, _HELD_BACK, _TITLES = 64, 20, 20
"""How many of each a report lists."""


class Delivery(NamedTuple):
    """How to fetch and send one segment."""

    need: Need
    pace: float | None = None
    """The bit/s at which to send it, if the player is to be kept from moving up."""
    ceiling: int | None = None
    """The bit rate to which it is then kept."""


class Guide:
    """Takes playlists, requests and what the pool holds. The caller runs `plan` a few times a second."""

    def __init__(self, fit: bool = True) -> None:
        self.titles = Titles()
        self.playbacks = Playbacks()
        self.share = LinkShare()
        self.use = LinkUse()
        """The cell's own."""
        self.short = False
        """Whether the link cannot carry all that the pool's playbacks could ask for."""
        self.active: list[Playback] = []
        self.elsewhere: dict[str, None] = {}
        """The titles that other cells have lately played."""
        self._fit = fit
        self._fills = self._planned = 0.0
        """The most fills that viewers have lately had in progress in the pool."""
        self._audiences: list[Audience] = []
        self._ceilings: dict[str, int] = {}

    def follow(self, share: LinkShare) -> None:
        """Take in the capacity, and what the other cells are doing."""
        self.share = share
        self.elsewhere |= dict.fromkeys(audience.title for audience in share.audiences)
        while len(self.elsewhere) > _ELSEWHERE:
            del self.elsewhere[next(iter(self.elsewhere))]

    def viewers_load(self) -> float:
        """The part of the link that viewers took in the last second; 0 if its capacity is unknown."""
        taken = sum(use.rate - use.spare_rate for use in (self.use, self.share.others))
        return taken / self.share.capacity if self.share.capacity else 0

    def ahead(self) -> Iterator[tuple[Stream, range]]:
        """The segments whose presence in the cache decides the ceilings."""
        for playback in self.active:
            if (ladder := playback.ladder) and not playback.title.live:
                yield from ((stream, _ahead(stream, playback)) for stream in ladder.streams)

    def plan(self, now: float) -> None:
        """Divide the link again."""
        fills = sum(self.use.fills[:2]) + sum(self.share.others.fills[:2])
        self._fills = max(fills, self._fills * 0.5 ** ((now - self._planned) / _RUSH_HALF_LIFE))
        self._planned = now
        self.active = self.playbacks.in_progress(now)
        by_ladder: dict[Ladder, list[Playback]] = {}
        for playback in self.active:
            if ladder := playback.ladder:
                by_ladder.setdefault(ladder, []).append(playback)
        self._audiences = [_audience(ladder, playbacks) for ladder, playbacks in by_ladder.items()]
        everyone = fitting.merged([*self._audiences, *self.share.audiences])
        self.short = not fitting.has_room(everyone, self._budget())
        self._ceilings = fitting.ceilings(everyone, self._budget()) if self.short else {}

    def has_room_for(self, title: Title) -> bool:
        """Whether a new playback can be offered everything, whatever the pool holds of it."""
        dearest = max((stream.rendition.average for stream in title.streams.values()), default=0)
        everyone = fitting.merged([*self._audiences, *self.share.audiences])
        return not self._fit or fitting.has_room(everyone, self._budget() - dearest)

    def begin(
        self, title: Title, client: Client, headers: Mapping[str, str], now: float, may_filter: bool = True
    ) -> Playback:
        """Start a playback, and decide which renditions its playlist goes without."""
        without: set[str] = set()
        if may_filter and not self.has_room_for(title):
            others = [*self._audiences, *self.share.audiences]
            for ladder in title.ladders.values():
                newcomer = _audience(ladder, [Playback(title, client, now)])
                everyone = fitting.merged([newcomer, *others])
                if not fitting.has_room(everyone, self._budget()):
                    offered = fitting.offer(
                        newcomer.rungs, fitting.ceilings(everyone, self._budget())[ladder.id]
                    )
                    without |= {each.rendition.name for each in ladder.streams if each.rung not in offered}
        playback = self.playbacks.begin(title, client, now)
        playback.headers, playback.without = headers, frozenset(without)
        if self.share.capacity is not None:
            self.plan(now)
        return playback

    def request(self, key: str, client: Client, offset: int, now: float) -> Delivery | None:
        """Note a request for an object, from an offset. None if it is no segment of a known title."""
        if (place := self.titles.places.get(key)) is None or (track := place[0].track) is None:
            return None
        stream, index = place
        if track.segments[index].start is not None:
            index = index_at(stream, index, offset)
        number, seconds = track.first + index, track.segments[index].seconds
        playback = self.playbacks.find(stream, number, client, now)
        self.playbacks.keep(playback, now + max(10, 3 * seconds))
        ladder, bitrate = stream.ladder, stream.rendition.bitrate
        if ladder is None and stream.title.ladders:  # sound or subtitles: small, and as vital as the picture
            playback.upcoming[stream] = number + 1
            return Delivery(Need(Urgency.STALLING))
        if playback.stream is None and playback.without:
            stream.title.short_of = [*stream.title.short_of[-15:], now]
        if playback.stream is not stream:
            playback.upcoming.pop(playback.stream or stream, None)
        playback.upcoming[stream] = number + 1
        buffered = playback.advance(stream, number, seconds, now)
        stream.title.reached = max(stream.title.reached, index + 1)
        spare = buffered - _LOW_SEGMENTS * seconds
        need = Need(Urgency.VIEWER, bitrate, spare) if spare > 0 else Need(Urgency.STALLING, bitrate)
        limits = self._limits(playback, ladder) if ladder and self.short else None
        if ladder and self.short and _is_below_what_is_held(playback, ladder, stream):
            need = Need(Urgency.STALLING, bitrate)  # A fast segment moves it up, and so off the link.
        playback.paced = limits is not None
        if limits is None:
            return Delivery(need)
        if bitrate > limits[0]:
            need = Need(Urgency.VIEWER, bitrate, buffered / 2)
        return Delivery(need, fitting.pace(*limits, bitrate * seconds, buffered), limits[0])

    def may_prefetch(self, playback: Playback, stream: Stream) -> bool:
        """Not what the player is being steered away from."""
        limits = self._limits(playback, stream.ladder) if stream.ladder else None
        return limits is None or stream.rendition.bitrate <= limits[0]

    def report(self) -> Viewing:
        """As of the last plan."""
        audiences, rest = fitting.largest(self._audiences, _AUDIENCES)
        held_back = list(self._held_back())
        watching = Counter(playback.title for playback in self.active)
        shown = dict.fromkeys([*dict(watching.most_common(_TITLES)), *islice(self.titles.recent(), _TITLES)])
        return Viewing(
            link=self.use.model_copy(update={"other_rate": self.use.other_rate + rest}),
            audiences=audiences,
            playbacks=len(self.active),
            playbacks_held_back=len(held_back),
            held_back=tuple(
                HeldBack(
                    user=playback.client.user,
                    title=playback.title.name,
                    bitrate=bitrate,
                    best=best,
                    reason=why,
                )
                for playback, bitrate, best, why in held_back[:_HELD_BACK]
            ),
            titles=tuple(_title_held(title, watching[title]) for title in islice(shown, _TITLES)),
        )

    def _budget(self) -> float:
        if not self._fit:
            return math.inf
        return fitting.budget(
            self.share.capacity, self.use.other_rate + self.share.others.other_rate, self._fills
        )

    def _limits(self, playback: Playback, ladder: Ladder) -> tuple[int, int] | None:
        """The bit rate that a playback may have, and the next that it was offered.

        None if it may have any.
        """
        if (ceiling := self._ceilings.get(ladder.id)) is None:
            return None
        offered = [ladder.streams[rung] for rung in playback.offered(ladder)]
        allowed = [
            each for each in offered if each.rung <= ceiling or _holds_ahead(each, playback)
        ] or offered[:1]
        above = [each for each in offered if each.rung > allowed[-1].rung]
        return (allowed[-1].rendition.bitrate, above[0].rendition.bitrate) if above else None

    def _held_back(self) -> Iterator[tuple[Playback, int, int, str]]:
        for playback in self.active:
            if ladder := playback.ladder:
                best = ladder.streams[-1].rendition.bitrate
                offered = ladder.streams[playback.offered(ladder)[-1]].rendition.bitrate
                if playback.paced and (limits := self._limits(playback, ladder)):
                    yield playback, limits[0], best, "paced"
                elif offered < best:
                    yield playback, offered, best, "filtered"


def _ahead(stream: Stream, playback: Playback) -> range:
    """The segment that a playback is fetching, and those that follow it."""
    return stream.numbers(playback.number if playback.stream else None)


def _holds_ahead(stream: Stream, playback: Playback) -> bool:
    ahead = _ahead(stream, playback)
    return bool(ahead) and not stream.title.live and not stream.missing(ahead)


def _is_below_what_is_held(playback: Playback, ladder: Ladder, stream: Stream) -> bool:
    better = (ladder.streams[rung] for rung in playback.offered(ladder) if rung > stream.rung)
    return any(_holds_ahead(each, playback) for each in better)


def _audience(ladder: Ladder, playbacks: list[Playback]) -> Audience:
    reaches = [playback.reach(ladder) for playback in playbacks]
    playing = {playback.stream for playback in playbacks}
    title = ladder.streams[0].title
    live = title.live
    rungs = tuple(
        Rung(
            bitrate=stream.rendition.bitrate,
            cost=stream.rendition.average
            * (
                1
                if live
                else _copies(
                    stream,
                    [each for each, reach in zip(playbacks, reaches, strict=True) if reach >= stream.rung],
                )
            ),
            playbacks=reaches.count(stream.rung),
            playing=stream in playing,
        )
        for stream in ladder.streams
    )
    return Audience(id=ladder.id, title=title.name, rungs=rungs)


def _copies(stream: Stream, playbacks: list[Playback]) -> float:
    """The multiple of its bit rate that a rendition takes from the link: 0 if held, 2 if cold twice over."""
    if not playbacks:
        return 0
    if not stream.keys:
        return 1
    windows = {_ahead(stream, playback) for playback in playbacks}
    # Near the end less is left to fetch, but it is needed just as fast.
    span = min((len(window) for window in windows if stream.missing(window)), default=AHEAD)
    whole = min(AHEAD, len(stream.keys))
    missing = stream.missing({number for window in windows for number in window})
    copies = max(missing / whole, min(1, missing / max(span, whole / 2)))
    if any(playback.stream is None for playback in playbacks):  # It has the whole title before it.
        return max(copies, 1 - (stream.cached_share() or 0))
    return copies


def _title_held(title: Title, playbacks: int) -> TitleHeld:
    streams = [
        stream for ladder in title.ladders.values() for stream in ladder.streams
    ] or title.streams.values()
    cached = tuple((stream.rendition.bitrate, stream.cached_share()) for stream in islice(streams, 32))
    return TitleHeld(title=title.name, playbacks=playbacks, cached=cached)
