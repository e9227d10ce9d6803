"""Fetches a little of a file or a stream straight from its origin, as a player would, for `check`."""

import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from urllib.parse import urlsplit

import httpx

from cellcache.errors import CellcacheError
from cellcache.http.diagnosis import Observed, Sample, signature_parameters
from cellcache.http.fields import combine
from cellcache.http.forwarding import (
    REDIRECTS,
    OriginRequest,
    location_of,
    moves_playlist,
    origin_request,
    redirected,
)
from cellcache.http.kinds import Kind, kind_of, names_playlist
from cellcache.http.ranges import parse_content_range
from cellcache.http.route_settings import RouteSettings, without_password
from cellcache.http.routes import Routes, host_name
from cellcache.playlists import MAX_BYTES, Playlist, PlaylistError, Track, parse
from cellcache_services.runtime.origin_auth import proxy_for, signed

_RENDITIONS = 3
_REPEATS = 3
"""Further requests for a file, in the hope of meeting each node behind a balancer."""
_PART = {"range": "bytes=0-1023", "accept-encoding": "identity"}
_SECONDS = 15


class Sampler:
    def __init__(self, settings: RouteSettings, headers: Mapping[str, str], tls: ssl.SSLContext) -> None:
        """`settings.origin` is the origin to sample, and `headers` are a viewer's."""
        self.observed: list[Observed] = []
        self.problems: list[str] = []
        """Playlists that cannot be read, and hosts that a cell would not fetch from."""
        self._settings = settings
        self._routes = Routes(settings.given_route())
        self._headers = {name.lower(): value for name, value in headers.items()}
        self._tls = tls

    def walk(self, url: str, live: bool | None = None, depth: int = 0) -> None:
        """Sample a URL, and a few of the things that it lists."""
        target = self._routes.path_of(url)
        if target is None:
            host = urlsplit(url).netloc
            self.problems.append(
                f"The stream lists {host}, another host: players fetch from it past the cache."
            )
            return
        target = self._routes.read_target(target).target
        if any(seen.target == target for seen in self.observed):
            return
        seen, body = self._observe(without_password(url), target)
        seen.live = live
        if body is None or depth > 1 or seen.first.moved_to:
            return
        try:
            playlist = parse(seen.url, body, now=time.time())
        except PlaylistError as error:
            self.problems.append(f"{target.partition('?')[0]} cannot be read: {error}.")
            return
        seen.live = playlist.live
        self._walk_playlist(playlist, depth)

    def _walk_playlist(self, playlist: Playlist, depth: int) -> None:
        renditions = playlist.renditions[:_RENDITIONS]
        for url in filter(None, (rendition.url for rendition in renditions)):
            self.walk(url, None, depth + 1)
        for track in filter(None, [playlist.track, *(rendition.track for rendition in renditions)]):
            for url in _first_fetches(track, playlist.live):
                self.walk(url, playlist.live, depth + 1)

    def _observe(self, url: str, target: str) -> tuple[Observed, bytes | None]:
        """With the body, if it is a playlist."""
        first, body = self._fetch(target, whole=names_playlist(target))
        seen = Observed(url, target, self._headers, first)
        self.observed.append(seen)
        if not 200 <= first.status < 300:
            return seen, None
        if kind_of(target, first.headers) is Kind.PLAYLIST:
            return seen, body if names_playlist(target) else self._fetch(target, whole=True)[1]
        seen.repeats = [self._fetch(target)[0] for _ in range(_REPEATS)]
        if names := signature_parameters(target):
            path, _, query = target.partition("?")
            rest = "&".join(part for part in query.split("&") if part.partition("=")[0] not in names)
            seen.unsigned = self._fetch(f"{path}?{rest}" if rest else path)[0]
        return seen, None

    def _fetch(self, target: str, whole: bool = False) -> tuple[Sample, bytes]:
        """Follows redirects to any host, as a player does, and like a cell takes no credentials there."""
        asked = self._headers | ({"accept-encoding": "gzip"} if whole else _PART)
        request, hosts = origin_request(self._routes.default, "GET", target, asked), list[str]()
        moved_to = None
        while True:
            sample, body = self._send(signed(request, self._settings), whole)
            if sample.status not in REDIRECTS or not (location := location_of(request, sample.headers)):
                return sample._replace(redirects=tuple(hosts), moved_to=moved_to), body
            if moves_playlist(request, sample.headers):
                moved_to = location
            hosts.append(host_name(urlsplit(location).netloc) or "")
            following = self._settings.model_copy(update={"follow_redirects": tuple(hosts)})
            request = redirected(request, sample.status, sample.headers, following) or request

    def _send(self, request: OriginRequest, whole: bool) -> tuple[Sample, bytes]:
        proxy, body = proxy_for(request.url, self._settings), b""
        extensions = {"sni_hostname": request.tls_name} if request.tls_name else {}
        try:
            with httpx.Client(verify=self._tls, proxy=proxy, timeout=_SECONDS, trust_env=False) as client:
                built = client.build_request(
                    "GET", request.url, headers=request.headers, extensions=extensions
                )
                with closing(client.send(built, stream=True)) as response:
                    for chunk in response.iter_bytes() if whole else ():
                        if len(body := body + chunk) > MAX_BYTES:
                            break
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            host = urlsplit(request.url).netloc
            raise CellcacheError(f"cannot fetch from {host}: {str(error) or type(error).__name__}") from error
        fields = tuple(
            (name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in response.headers.raw
        )
        return Sample(
            response.status_code, fields, len(body) if whole else _size(combine(fields)), time.time()
        ), body


def _first_fetches(track: Track, live: bool) -> list[str]:
    """A player starts a live stream near its end."""
    segments = track.segments[-2:][:1] if live else track.segments[:1]
    return [*track.initialization[:1], *(segment.url for segment in segments)]


def _size(response: Mapping[str, str]) -> int | None:
    if part := parse_content_range(response.get("content-range")):
        return part[1]
    length = response.get("content-length", "")
    return int(length) if length.isascii() and length.isdigit() else None
