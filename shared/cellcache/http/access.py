"""Access checks: asking the origin whether a viewer may have a stored object, and remembering a yes.

The check is the viewer's own GET, cut down to one byte and made conditional. It is never a HEAD, since a
presigned URL is valid for one method.
"""

import re
from calendar import timegm
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum, auto
from hashlib import blake2b

from cellcache.http.conditions import CONDITIONS
from cellcache.http.heads import Head
from cellcache.http.keys import title_of
from cellcache.http.ranges import parse_content_range
from cellcache.http.route_settings import RouteSettings

_GRANTS = 65_536
_NOT_CREDENTIALS = CONDITIONS | {
    "accept",
    "accept-encoding",
    "cache-control",
    "icy-metadata",
    "pragma",
    "priority",
}
"""Fields that vary between one player's requests. Any other may be what the origin checks."""
_EXPIRES = re.compile(r"(?:^|[&~=])(?:expires|expiry|exp|e)=(\d{10})(?![^&~])", re.IGNORECASE)
_SIGNED_AT = re.compile(r"(?:^|&)X-(?:Amz|Goog)-Date=(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z")
_SIGNED_FOR = re.compile(r"(?:^|&)X-(?:Amz|Goog)-Expires=(\d{1,9})")


class Verdict(Enum):
    ACCEPTED = auto()
    OTHER_CONTENT = auto()
    """A success, but not with the stored object: a new version, or a login page or trailer in its place."""
    REFUSED = auto()
    UNKNOWN = auto()
    """The origin has failed, which says nothing of the viewer."""


def check_headers(viewer: Mapping[str, str], stored: Head) -> dict[str, str]:
    """The fields of the check. With a validator, even an origin that ignores `Range` sends no content."""
    headers = {name: value for name, value in viewer.items() if name not in CONDITIONS}
    headers |= {"range": "bytes=0-0", "accept-encoding": "identity"}
    if tag := stored.headers.get("etag"):
        headers["if-none-match"] = tag
    elif not stored.ranged and (modified := stored.headers.get("last-modified")):
        headers["if-modified-since"] = modified
    return headers


def verdict(status: int, response: Mapping[str, str], stored: Head) -> Verdict:
    if status >= 500:
        return Verdict.UNKNOWN
    if status == 304:
        # A date alone is also "not modified" for any older file that stands in for a refusal.
        modified = stored.headers.get("last-modified")
        same = "etag" in stored.headers or (bool(modified) and response.get("last-modified") == modified)
    elif status == 206:
        part = parse_content_range(response.get("content-range"))
        same = part is not None and part[1] == stored.size
    elif status == 200:
        same = response.get("content-length") == str(stored.size)
    elif status == 416:
        same = stored.size == 0
    else:
        return Verdict.REFUSED
    return Verdict.ACCEPTED if same else Verdict.OTHER_CONTENT


def grant_id(target: str, viewer: Mapping[str, str], version: str, settings: RouteSettings) -> bytes:
    """A digest of what is asked for and of all that the origin may have judged the viewer by."""
    path, _, query = target.partition("?")
    scope = title_of(path) if settings.access_scope == "title" else (path, version)
    fields = sorted(field for field in viewer.items() if field[0] not in _NOT_CREDENTIALS)
    return blake2b(repr((scope, query, fields)).encode(), digest_size=20).digest()


def grant_seconds(target: str, settings: RouteSettings, now: float) -> float:
    """How long to remember a yes: never past an expiry that the URL states in a well-known form."""
    query = target.partition("?")[2]
    ends = [float(end) for end in _EXPIRES.findall(query)]
    if (start := _SIGNED_AT.search(query)) and (span := _SIGNED_FOR.search(query)):
        with suppress(ValueError):
            ends.append(timegm(tuple(map(int, start.groups()))) + int(span[1]))
    return min([settings.access_lifetime, *(end - now for end in ends)])


class Grants:
    """The origin's recent acceptances. A refusal is not remembered."""

    def __init__(self) -> None:
        self._until: OrderedDict[bytes, float] = OrderedDict()

    def add(self, grant: bytes, until: float) -> None:
        self._until[grant] = until
        self._until.move_to_end(grant)
        if len(self._until) > _GRANTS:
            self._until.popitem(last=False)

    def holds(self, grant: bytes, now: float) -> bool:
        return now < self._until.get(grant, now)
