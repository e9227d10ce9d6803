"""What a cell would do with an origin's responses, and which settings would make it cache more of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cellcache.http.advice import explain
from cellcache.http.conditions import strong_validator
from cellcache.http.fields import Fields, combine, states_lifetime
from cellcache.http.forwarding import is_named
from cellcache.http.freshness import FOREVER, Freshness
from cellcache.http.heads import Bypass, Head, storable_fields
from cellcache.http.kinds import Kind
from cellcache.http.route_settings import RouteSettings
from cellcache.http.storing import why_not_stored

_SIGNATURE = re.compile(
    r"x-(?:amz|goog)-.*|.*(?:sig|token|hmac|auth).*|exp(?:ires|iry)?|md5|hash|policy|key-pair-id|hdnt[sl]"
    r"|api_?key|awsaccesskeyid|s[eptv]|e",
    re.IGNORECASE,
)
_SHORT_LIFETIME = 3600
_LONGEST_LIVE_LIFETIME = 5


class Sample(NamedTuple):
    """One answer to a player's request, at the end of its redirects."""

    status: int
    fields: Fields
    size: int | None
    """Of the whole object."""
    received: float
    redirects: tuple[str, ...] = ()
    """The hosts that the redirects led to."""
    moved_to: str | None = None
    """The playlist that a redirect named, if a cell would leave that redirect to the player."""

    @property
    def headers(self) -> dict[str, str]:
        return combine(self.fields)


@dataclass
class Observed:
    """All that was learnt of one object by asking for it."""

    url: str
    target: str
    request: Mapping[str, str]
    first: Sample
    repeats: list[Sample] = field(default_factory=list)
    unsigned: Sample | None = None
    """The answer without the query parameters that look like a signature."""
    live: bool | None = None
    """Whether it is part of a live stream; None if no playlist says."""


class Outlook(NamedTuple):
    """What a cell would do with an object."""

    not_stored: str | None
    lifetime: float = 0
    guessed: bool = False
    plays_offline: bool = False


def signature_parameters(target: str) -> list[str]:
    """The names of the query's parameters that look like a signature or its expiry."""
    names = (parameter.partition("=")[0] for parameter in target.partition("?")[2].split("&"))
    return [name for name in dict.fromkeys(names) if _SIGNATURE.fullmatch(name)]


def outlook(seen: Observed, settings: RouteSettings) -> Outlook:
    sample = seen.first
    if sample.moved_to or not all(is_named(host, settings.follow_redirects) for host in sample.redirects):
        return Outlook(Bypass.STATUS)
    if reason := why_not_stored(seen.target, seen.request, sample.status, sample.headers, settings):
        return Outlook(reason)
    head = _head(seen)
    freshness = Freshness.of(head, settings)
    freshness = freshness.in_finished_stream() if seen.live is False else freshness
    stated = states_lifetime(head.headers, head.directives) or "no-cache" in head.directives
    guessed = not stated and 0 < freshness.lifetime < FOREVER and head.kind is not Kind.PLAYLIST
    offline = freshness.lifetime + freshness.offline == FOREVER
    guarded = settings.check_access and settings.access_offline == "refuse"
    return Outlook(
        None, freshness.lifetime, guessed and settings.default_lifetime is None, offline and not guarded
    )


class Remedies:
    """Settings to add to a route, each with its reason, and the troubles that no setting mends."""

    def __init__(self, given: RouteSettings) -> None:
        self.changes: dict[str, Any] = {}
        self.reasons: dict[str, str] = {}
        self.notes: list[str] = []
        self.settings = given
        """The given settings with the changes."""
        self._signature_accepted = False

    def weigh(self, seen: Observed) -> None:
        """Take a playlist before what it lists."""
        signed = bool(signature_parameters(seen.target))
        if not 200 <= seen.first.status < 300:
            return self._weigh_refusal(seen.first, signed)
        self._signature_accepted |= signed
        if seen.first.moved_to:
            path, playlist = (each.partition("?")[0] for each in (seen.target, seen.first.moved_to))
            return self.note(
                f"{path} redirects to a playlist of another name and folder, and players follow that "
                f"themselves. Give them the path of {playlist} at a cell instead, with a route to its origin."
            )
        unnamed = [
            host for host in seen.first.redirects if not is_named(host, self.settings.follow_redirects)
        ]
        self._extend("follow_redirects", unnamed, "the origin redirects there, and a redirect saves nothing")
        self._weigh_signature(seen)
        if outlook(seen, self.settings).not_stored is Bypass.AUTHORIZATION and _head(seen).kind.is_file:
            self._set("check_access", True, "viewers send Authorization; those accepted then share one copy")
        if outlook(seen, self.settings).not_stored is Bypass.SET_COOKIE:
            self._set("ignore_cookies", True, "the origin sets a cookie, which stops a response being stored")
        if reason := outlook(seen, self.settings).not_stored:
            self.note(f"Only the origin can have {seen.target.partition('?')[0]} stored: {explain(reason)}.")
        elif _head(seen).kind is Kind.PLAYLIST:
            self._weigh_playlist(seen)
        elif _head(seen).kind.is_file:
            self._weigh_file(seen)

    def note(self, text: str) -> None:
        self.notes += [] if text in self.notes else [text]

    def _weigh_refusal(self, sample: Sample, signed: bool) -> None:
        if sample.status == 403 and any(name.startswith("x-amz") for name, _ in sample.fields):
            self.note("The origin is a bucket. If it is private, pass --s3-region and its keys.")
        elif sample.status in (401, 403) and signed:
            self.note("The origin refuses the URL's signature. It may have expired.")
        elif sample.status in (401, 403) and self._signature_accepted:
            self.note("The playlist lists URLs without its signature, and the origin refuses those.")
        elif sample.status in (401, 403):
            self.note("The origin wants credentials. Give a signed URL, or a viewer's with --header.")

    def _weigh_signature(self, seen: Observed) -> None:
        if seen.unsigned is None or "*" in self.settings.ignore_query:
            return
        names = [name for name in signature_parameters(seen.target) if name not in self.settings.ignore_query]
        self._extend("ignore_query", names, "these look like a signature, which gives each viewer a copy")
        if seen.unsigned.status >= 300 or seen.unsigned.size != seen.first.size:
            self._set("check_access", True, "the origin refuses a request without them, so a hit must too")

    def _weigh_playlist(self, seen: Observed) -> None:
        expected = outlook(seen, self.settings)
        if seen.live and expected.lifetime > _LONGEST_LIVE_LIFETIME:
            self._set("playlist_lifetime", 1, f"a live playlist would be frozen for {expected.lifetime:g} s")
        elif seen.live is False and not Freshness.of(_head(seen), self.settings).may_go_stale:
            self._set(
                "playlist_lifetime", 1, "the origin forbids a stale playlist, so none plays in an outage"
            )

    def _weigh_file(self, seen: Observed) -> None:
        first, expected = seen.first, outlook(seen, self.settings)
        validators = {
            strong_validator(again.headers) for again in (first, *seen.repeats) if again.size == first.size
        }
        if first.status == 200 and first.size != 0:
            self.note(
                "The origin ignores Range, so a seek into a cold file waits for all that lies before it."
            )
        if seen.live:
            return  # an encoder that restarts may use its names again
        sure = "use it only if a file never changes under its URL"
        if len(validators) > 1:
            self._set("immutable", True, f"the validator differs from one response to the next; {sure}")
        elif validators == {None}:
            self._set("immutable", True, f"no validator ties ranges together or renews a stale copy; {sure}")
        elif expected.lifetime < _SHORT_LIFETIME:
            self._set("immutable", True, f"media is revalidated after {expected.lifetime:.0f} s; {sure}")

    def _extend(self, name: str, items: list[str], reason: str) -> None:
        if items:
            self._set(name, tuple(dict.fromkeys([*getattr(self.settings, name), *items])), reason)

    def _set(self, name: str, value: Any, reason: str) -> None:
        if getattr(self.settings, name) != value:
            self.changes[name], self.reasons[name] = value, reason
            self.settings = self.settings.model_copy(update={name: value})


def _head(seen: Observed) -> Head:
    sample = seen.first
    fields = storable_fields(sample.fields, sample.received)
    status = 200 if sample.status == 206 else sample.status
    at = sample.received
    return Head(seen.target, "", sample.size or 0, fields, at, at, status=status, finished=seen.live is False)
