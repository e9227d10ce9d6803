"""Whether a response may be stored (RFC 9111 §3), under a route's settings."""

from collections.abc import Mapping

from cellcache.http.fields import response_directives, states_lifetime, tokens
from cellcache.http.heads import SHARING, Bypass
from cellcache.http.kinds import Kind, kind_of, names_playlist
from cellcache.http.route_settings import DEFAULTS, RouteSettings

_OF_ONE_REQUEST = frozenset({304, 401, 407, 408, 412, 416, 421, 428, 429, 431, 511})
"""Statuses that speak of a request's conditions, range, credentials or connection, and not of the object."""
_UNDERSTOOD = frozenset(
    {*range(200, 207), *range(300, 304), 307, 308, *range(400, 418), 422, 426, *range(500, 506)}
)
"""Those of RFC 9110 §15."""


def why_not_stored(
    key: str,
    request: Mapping[str, str],
    status: int,
    response: Mapping[str, str],
    settings: RouteSettings = DEFAULTS,
) -> Bypass | None:
    """Why the answer to a GET must not be stored or given to another viewer, or None if it may."""
    said, kind = response_directives(response), kind_of(key, response)
    explicit = states_lifetime(response, said)
    if status not in (200, 206) and not (explicit and _is_for_everyone(status, settings)):
        return Bypass.STATUS
    if "must-understand" in said:  # it takes the place of `no-store` (§5.2.2.3)
        if status not in _UNDERSTOOD:
            return Bypass.STATUS
    elif "no-store" in said:
        return Bypass.NO_STORE
    if "private" in said:
        return Bypass.PRIVATE
    if (
        "authorization" in request
        and SHARING.isdisjoint(said)
        and not (settings.check_access and kind.is_file)
    ):
        return Bypass.AUTHORIZATION
    if settings.check_access and kind is Kind.PLAYLIST:
        signed_apart = settings.ignore_query and not names_playlist(key)
        if signed_apart or ("cookie" in request and not explicit):
            return Bypass.PRIVATE  # it may hold this viewer's tokens
    if "set-cookie" in response and "public" not in said and not settings.ignore_cookies:
        return Bypass.SET_COOKIE
    if "*" in tokens(response.get("vary", "")):
        return Bypass.VARY_ALL
    if not explicit and not _is_of_use(kind, response, settings):
        return Bypass.NO_LIFETIME
    return None


def _is_for_everyone(status: int, settings: RouteSettings) -> bool:
    """Where viewers with different credentials share a key, one's refusal or redirect is not another's."""
    if settings.ignore_query or settings.check_access:
        return status in (404, 410) and not settings.check_access
    return status not in _OF_ONE_REQUEST


def _is_of_use(kind: Kind, response: Mapping[str, str], settings: RouteSettings) -> bool:
    """Whether a response with no stated lifetime gets one, or can at least be revalidated."""
    if kind.is_media or kind is Kind.PLAYLIST or (settings.immutable and kind.is_file):
        return True
    return bool(settings.default_lifetime) or "etag" in response or "last-modified" in response
