"""Whether a stored response may be used, and how to ask the origin if not (RFC 9111 §4, RFC 5861)."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from cellcache.http.conditions import has_settled
from cellcache.http.fields import directives, instant, seconds
from cellcache.http.heads import Head, plain_key

_PLAYLIST_ENDINGS = (".m3u8", ".m3u", ".mpd")
_PLAYLIST_TYPES = ("mpegurl", "dash+xml")
_NEVER_STALE = frozenset({"must-revalidate", "proxy-revalidate", "no-cache"})
_SHORTEST_GUESS, _LONGEST_GUESS = 120, 86_400


class Reuse(Enum):
    """What a cache may do with a stored response."""

    FRESH = auto()
    WHILE_REVALIDATING = auto()
    AFTER_REVALIDATING = auto()


@dataclass(frozen=True)
class Lifetimes:
    """The operator's word, for responses where the origin gives none."""

    default: float | None = None
    """Seconds. None: a tenth of the time since `Last-Modified`, from two minutes to a day (§4.2.2)."""
    stale_if_error: float = 0


@dataclass(frozen=True, slots=True)
class Freshness:
    """A head's timing, worked out once."""

    born: float
    """When its age was zero."""
    lifetime: float
    while_revalidating: float
    if_error: float
    may_go_stale: bool

    @classmethod
    def of(cls, head: Head, lifetimes: Lifetimes) -> "Freshness":
        headers, said = head.headers, head.directives
        date = instant(headers.get("date")) or head.received
        # `Date` is rounded down to a second, which would use up most of a one-second lifetime.
        apparent_age = head.received - date - 1
        stated_age = (
            seconds(headers.get("age", "").partition(",")[0].strip()) + head.received - head.requested
        )
        # `s-maxage` forbids staleness too (§5.2.2.10), unless the origin itself grants some.
        granted = "stale-while-revalidate" in said or "stale-if-error" in said
        may_go_stale = _NEVER_STALE.isdisjoint(said) and (granted or "s-maxage" not in said)
        tolerated = 0 if is_playlist(head) else lifetimes.stale_if_error
        return cls(
            born=head.received - max(apparent_age, stated_age),
            lifetime=_lifetime(head, date, lifetimes),
            while_revalidating=seconds(said.get("stale-while-revalidate")) if may_go_stale else 0,
            if_error=seconds(said["stale-if-error"]) if "stale-if-error" in said else tolerated,
            may_go_stale=may_go_stale,
        )

    def age(self, now: float) -> float:
        return max(0.0, now - self.born)

    def reuse(self, request: Mapping[str, str], now: float) -> Reuse:
        """Weigh the response's age against the origin's directives and the viewer's (§5.2.1)."""
        age = self.age(now)
        left = self.lifetime - age
        if "cache-control" in request:
            asked = directives(request)
            if "no-cache" in asked or ("max-age" in asked and age > seconds(asked["max-age"])):
                return Reuse.AFTER_REVALIDATING
            left -= seconds(asked.get("min-fresh"))
            if "max-stale" in asked and self.may_go_stale:
                left += seconds(asked["max-stale"]) if asked["max-stale"] else float("inf")
        elif request.get("pragma") == "no-cache":
            return Reuse.AFTER_REVALIDATING
        if left > 0:
            return Reuse.FRESH
        return Reuse.WHILE_REVALIDATING if left + self.while_revalidating > 0 else Reuse.AFTER_REVALIDATING

    def covers_error(self, request: Mapping[str, str], now: float) -> bool:
        """Whether it may stand in when the origin is down or answers 5xx."""
        allowed = (
            max(self.if_error, seconds(directives(request).get("stale-if-error"))) if self.may_go_stale else 0
        )
        return self.age(now) < self.lifetime + allowed


def is_playlist(head: Head) -> bool:
    """Whether it is an HLS or DASH manifest, which a live stream rewrites under one name."""
    media_type = head.headers.get("content-type", "").lower()
    path = plain_key(head.key).partition("?")[0].lower()
    return path.endswith(_PLAYLIST_ENDINGS) or any(kind in media_type for kind in _PLAYLIST_TYPES)


def validators(head: Head) -> dict[str, str]:
    """The fields that ask the origin whether it has changed (§4.3.1)."""
    headers = head.headers
    # nginx makes tags of the second and the size, which a playlist's next edition may share.
    unsettled = "last-modified" in headers and not has_settled(headers)
    if "etag" in headers:
        return {} if unsettled and is_playlist(head) else {"if-none-match": headers["etag"]}
    return {"if-modified-since": headers["last-modified"]} if has_settled(headers) else {}


def _lifetime(head: Head, date: float, lifetimes: Lifetimes) -> float:
    headers, said = head.headers, head.directives
    if said.get("no-cache") == "":
        return 0
    for directive in ("s-maxage", "max-age"):
        if directive in said:
            return seconds(said[directive])
    if "expires" in headers:
        return max(0, (instant(headers["expires"]) or 0) - date)
    if is_playlist(head):
        return 0
    if lifetimes.default is not None:
        return lifetimes.default
    unchanged_for = date - (instant(headers.get("last-modified")) or date)
    return min(max(unchanged_for / 10, _SHORTEST_GUESS), _LONGEST_GUESS)
