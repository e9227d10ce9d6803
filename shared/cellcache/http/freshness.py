"""Whether a stored response may be used, and how to ask the origin if not (RFC 9111 §4, RFC 5861)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

from cellcache.http.conditions import has_settled
from cellcache.http.fields import directives, instant, seconds, states_lifetime
from cellcache.http.heads import Head
from cellcache.http.kinds import Kind
from cellcache.http.route_settings import RouteSettings

FOREVER = float("inf")
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate"})
_LONGEST_GUESS = 86_400
_MEDIA_GUESS = 120
_LIVE_GUESS = 3
"""Seconds for a segment that may be live: long enough for its viewers to share it, and no longer."""
_LIVE_AGE = 600
"""A segment that has not changed for so many seconds is no longer taken for live."""


class Reuse(Enum):
    """What a cache may do with a stored response."""

    FRESH = auto()
    WHILE_REVALIDATING = auto()
    AFTER_REVALIDATING = auto()


@dataclass(frozen=True, slots=True)
class Freshness:
    """A head's timing, worked out once."""

    born: float
    """When its age was zero."""
    lifetime: float
    while_revalidating: float
    if_error: float
    may_go_stale: bool
    offline: float
    """Seconds past its lifetime that it is served while the origin is unreachable (§4.2.4)."""
    obeys_viewer: bool
    may_be_live: bool
    """Whether it is a segment whose lifetime was guessed short, in case its stream is live."""

    @classmethod
    def of(cls, head: Head, settings: RouteSettings) -> "Freshness":
        headers, said = head.headers, head.directives
        date = instant(headers.get("date")) or head.received
        # `Date` is rounded down to a second, which would use up most of a one-second lifetime.
        apparent_age = head.received - date - 1
        stated_age = (
            seconds(headers.get("age", "").partition(",")[0].strip()) + head.received - head.requested
        )
        set_by_route = _set_by_route(head, settings)
        # `s-maxage` forbids staleness too (§5.2.2.10), unless the origin itself grants some.
        granted = "stale-while-revalidate" in said or "stale-if-error" in said
        forbidden = said.get("no-cache") == "" or not _NEVER_STALE.isdisjoint(said)
        may_go_stale = set_by_route is not None or not (forbidden or ("s-maxage" in said and not granted))
        # A stale live playlist would freeze its players, and a stale error helps nobody.
        lasting = head.status < 400 and (head.kind is not Kind.PLAYLIST or bool(head.finished))
        if "stale-if-error" in said:
            if_error = offline = float(seconds(said["stale-if-error"]))
        else:
            if_error = settings.stale_if_error if lasting else 0
            offline = FOREVER if lasting and settings.serve_stale else if_error
        guessed = (
            set_by_route is None and settings.default_lifetime is None and not states_lifetime(headers, said)
        )
        lifetime = _lifetime(head, date, settings) if set_by_route is None else set_by_route
        return cls(
            born=head.received - (max(apparent_age, stated_age) if set_by_route is None else 0),
            lifetime=lifetime,
            while_revalidating=seconds(said.get("stale-while-revalidate")) if may_go_stale else 0,
            if_error=if_error,
            may_go_stale=may_go_stale,
            offline=offline if may_go_stale else 0,
            obeys_viewer=not settings.ignore_no_cache and set_by_route != FOREVER,
            may_be_live=guessed and head.kind is Kind.SEGMENT and lifetime == _LIVE_GUESS,
        )

    def in_finished_stream(self) -> "Freshness":
        """The timing of a segment that is known not to be live."""
        return replace(self, lifetime=_MEDIA_GUESS) if self.may_be_live else self

    def age(self, now: float) -> float:
        return max(0.0, now - self.born)

    def reuse(self, request: Mapping[str, str], now: float) -> Reuse:
        """Weigh the response's age against the origin's directives and the viewer's (§5.2.1)."""
        age = self.age(now)
        left = self.lifetime - age
        if "cache-control" in request:
            asked = directives(request)
            if self.obeys_viewer:
                if "no-cache" in asked or ("max-age" in asked and age > seconds(asked["max-age"])):
                    return Reuse.AFTER_REVALIDATING
                left -= seconds(asked.get("min-fresh"))
            if "max-stale" in asked and self.may_go_stale:
                left += seconds(asked["max-stale"]) if asked["max-stale"] else FOREVER
        elif request.get("pragma") == "no-cache" and self.obeys_viewer:
            return Reuse.AFTER_REVALIDATING
        if left > 0:
            return Reuse.FRESH
        return Reuse.WHILE_REVALIDATING if left + self.while_revalidating > 0 else Reuse.AFTER_REVALIDATING

    def covers_error(self, request: Mapping[str, str], now: float) -> bool:
        """Whether it may stand in when the origin answers 5xx."""
        allowed = (
            max(self.if_error, seconds(directives(request).get("stale-if-error"))) if self.may_go_stale else 0
        )
        return self.age(now) < self.lifetime + allowed

    def covers_outage(self, request: Mapping[str, str], now: float) -> bool:
        """Whether it may stand in when the origin cannot be reached at all."""
        return self.age(now) < self.lifetime + self.offline or self.covers_error(request, now)


def validators(head: Head) -> dict[str, str]:
    """The fields that ask the origin whether it has changed (§4.3.1)."""
    headers = head.headers
    if head.kind is Kind.PLAYLIST and head.finished is None:
        return {}  # only its content can tell whether it may be served in an outage
    # nginx makes tags of the second and the size, which a playlist's next edition may share.
    unsettled = "last-modified" in headers and not has_settled(headers)
    if "etag" in headers:
        return {} if unsettled and head.kind is Kind.PLAYLIST else {"if-none-match": headers["etag"]}
    return {"if-modified-since": headers["last-modified"]} if has_settled(headers) else {}


def _set_by_route(head: Head, settings: RouteSettings) -> float | None:
    """The lifetime that the operator has put in the place of the origin's."""
    if head.kind is Kind.PLAYLIST:
        return settings.playlist_lifetime
    return FOREVER if settings.immutable and head.kind.is_file else None


def _lifetime(head: Head, date: float, settings: RouteSettings) -> float:
    headers, said = head.headers, head.directives
    if said.get("no-cache") == "":
        return 0
    for directive in ("s-maxage", "max-age"):
        if directive in said:
            return seconds(said[directive])
    if states_lifetime(headers, said):
        return max(0, (instant(headers["expires"]) or 0) - date)
    if head.kind is Kind.PLAYLIST or head.status != 200:
        return 0
    if settings.default_lifetime is not None:
        return settings.default_lifetime
    return _guess(head.kind, date - (instant(headers.get("last-modified")) or date))


def _guess(kind: Kind, unchanged_for: float) -> float:
    """A tenth of the time since `Last-Modified` (§4.2.2). Only media gets a lifetime without one."""
    if kind is Kind.SEGMENT and unchanged_for < _LIVE_AGE:
        return _LIVE_GUESS
    return min(max(unchanged_for / 10, _MEDIA_GUESS if kind.is_media else 0), _LONGEST_GUESS)
