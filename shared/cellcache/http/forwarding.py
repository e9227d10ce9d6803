"""The request that a route's origin gets, and which of its redirects are followed."""

from base64 import b64encode
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes, urljoin, urlsplit

from cellcache.errors import CellcacheError
from cellcache.http.conditions import CONDITIONS
from cellcache.http.kinds import names_playlist
from cellcache.http.route_settings import RouteSettings, without_password
from cellcache.http.routes import Route, host_name

MAX_REDIRECTS = 5
REDIRECTS = frozenset({301, 302, 303, 307, 308})

_HARMLESS = CONDITIONS | {"accept", "accept-encoding", "origin", "user-agent", "via"}
"""The fields that go on to another host. Any other may be a credential."""


class NotForwarded(CellcacheError):
    """A request that a cell will not make."""

    def __init__(self, detail: str, status: int) -> None:
        super().__init__(detail)
        self.status = status


class OriginRequest(NamedTuple):
    method: str
    url: str
    """Already escaped, and without a user or password."""
    headers: dict[str, str]
    tls_name: str | None = None
    """The name that the certificate must have, if it is not the URL's."""
    redirects: int = 0
    """How many were followed to get here."""


def origin_request(route: Route, method: str, target: str, viewer: Mapping[str, str]) -> OriginRequest:
    """`viewer` holds the end-to-end fields to pass on. Raises `NotForwarded`."""
    settings = route.settings
    if settings.origin is None:
        raise NotForwarded("this cell has no origin; pass --origin to it or to its controller", 503)
    target, headers = route.origin_target(target), dict(viewer)
    headers["via"] = f"{headers['via']}, 1.1 cellcache" if "via" in headers else "1.1 cellcache"
    if settings.s3_region:
        target, headers = _bucket_path(method, target), _harmless(headers)
    if credentials := basic_credentials(settings.origin):
        headers["authorization"] = credentials
    for name, value in settings.origin_headers.items():
        headers[name.lower()] = value.encode().decode("latin-1")  # as a viewer's bytes are read
    return _addressed(settings, method, target, headers)


def probe_request(settings: RouteSettings) -> OriginRequest:
    """A request that only shows whether the origin can be reached."""
    return _addressed(settings, "HEAD", "/", {"via": "1.1 cellcache"})


def _addressed(settings: RouteSettings, method: str, target: str, headers: dict[str, str]) -> OriginRequest:
    url = without_password(settings.origin or "") + target
    if settings.origin_host:
        headers["host"] = settings.origin_host
    tls_name = host_name(settings.origin_host or "") if url.startswith("https:") else None
    return OriginRequest(method, url, headers, tls_name and tls_name.strip("[]"))


def redirected(
    request: OriginRequest, status: int, response: Mapping[str, str], settings: RouteSettings
) -> OriginRequest | None:
    """The request that follows a redirect, or None if the viewer is to get it. Raises `NotForwarded`."""
    if not settings.follow_redirects or status not in REDIRECTS or request.method not in ("GET", "HEAD"):
        return None
    url = location_of(request, response)
    if url is None or not is_named(host_name(urlsplit(url).netloc) or "", settings.follow_redirects):
        return None
    if request.redirects == MAX_REDIRECTS:
        raise NotForwarded(f"the origin redirected more than {MAX_REDIRECTS} times", 502)
    ours = {name.lower() for name in settings.origin_headers}
    headers = {name: value for name, value in _harmless(request.headers).items() if name not in ours}
    return OriginRequest(request.method, url, headers, None, request.redirects + 1)


def moves_playlist(request: OriginRequest, response: Mapping[str, str]) -> bool:
    """Whether a redirect leads to a playlist of another name in another folder, which a player has to see.

    Under the first URL, that playlist's relative URLs would lead nowhere. With the same name or folder, the
    redirect is taken for one of many that map the origin's files to storage.
    """
    url = location_of(request, response)
    # After an earlier redirect, a player would resolve a relative `Location` against the wrong URL.
    if url is None or (request.redirects and not urlsplit(response["location"]).netloc):
        return False
    old, new = (urlsplit(each).path.split("/")[-2:] for each in (request.url, url))
    return names_playlist(new[-1]) and old[0] != new[0] and old[-1] != new[-1]


def location_of(request: OriginRequest, response: Mapping[str, str]) -> str | None:
    """Where a redirect leads, if that is an HTTP URL."""
    try:
        escaped = quote(response["location"].encode("latin-1"), safe="!#$%&'()*+,/:;=?@[]~")
        url = urlsplit(urljoin(request.url, escaped))
        if url.scheme not in ("http", "https") or not url.hostname or url.port == 0:
            return None
    except (KeyError, ValueError):
        return None
    return url._replace(netloc=url.netloc.rpartition("@")[2], fragment="").geturl()


def is_named(host: str, names: tuple[str, ...]) -> bool:
    return any(host.endswith(name[1:]) if name.startswith("*.") else host == name for name in names)


def basic_credentials(url: str) -> str | None:
    """The `Authorization` value for a URL's user and password (RFC 7617)."""
    parts = urlsplit(url)
    if parts.username is None:
        return None
    return (
        "Basic " + b64encode(f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()).decode()
    )


def has_own_authorization(settings: RouteSettings) -> bool:
    """Whether the cell's credentials take the place of the viewer's, which then affect no response."""
    in_url = settings.origin is not None and settings.origin != without_password(settings.origin)
    return in_url or bool(settings.s3_region) or "authorization" in map(str.lower, settings.origin_headers)


def _harmless(headers: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if name in _HARMLESS}


def _bucket_path(method: str, target: str) -> str:
    """The cell's signature must let a viewer read objects, and nothing else: no write, listing or `?acl`."""
    if method not in ("GET", "HEAD"):
        raise NotForwarded("a bucket is only read through a cell", 405)
    key = unquote_to_bytes(target.partition("?")[0])
    if key.endswith((b"/", b"/.")) or b"/./" in key:
        raise NotForwarded("a bucket is not listed through a cell", 404)
    return quote(key, safe="/~")  # SigV4 escapes all but the unreserved characters
