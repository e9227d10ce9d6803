"""Requests that go straight to the origin as the viewer sent them, and responses that may not be stored."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import urljoin, urlsplit

from cellcache.http.fields import Fields
from cellcache.http.heads import Bypass
from cellcache.http.kinds import names_playlist
from cellcache.http.routes import Route
from cellcache.sizes import format_size
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse
from cellcache_services.cell.backhaul.whole_playlists import playlist_headers, read_whole
from cellcache_services.cell.front.headers import field_lines, origin_lines, status_lines
from cellcache_services.cell.front.output import Output
from cellcache_services.cell.protocol import CacheStatus, Forward, Want
from cellcache_services.cell.reading import Broken, Objects, refuse_if_only_cached
from cellcache_services.cell.server.request import Request, date_line

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")


class Passthrough:
    """Nothing that passes is stored, so no viewer's content ever enters the cache. Raises `Broken`."""

    def __init__(self, objects: Objects, output: Output, cors: str, max_body: int) -> None:
        self._objects = objects
        self._output = output
        self._cors = cors
        self._max_body = max_body

    async def ask(self, request: Request, want: Want, bypass: Bypass) -> Unstored:
        method, headers, body = request.method, want.headers, None
        if method not in ("GET", "HEAD"):
            if "content-length" in request.headers:
                headers = headers | {"content-length": request.headers["content-length"]}
            if "content-length" in headers or "transfer-encoding" in request.headers:
                body = request.body(self._max_body)
        else:
            refuse_if_only_cached(headers)
        if is_playlist := method == "GET" and names_playlist(want.key):
            headers = playlist_headers(headers)
        try:
            upstream, on_interim = self._objects.fills.origin.upstream, partial(pass_interim, request)
            response = await upstream.ask(method, want.target, headers, body, on_interim=on_interim)
            if method == "GET":
                response = await read_whole(want.key, response, is_playlist)
        except OriginFault as fault:
            if request.received > self._max_body:
                raise Broken(f"the body is larger than {format_size(self._max_body)}", 413) from fault
            raise Broken(str(fault), fault.status) from fault
        if method not in _SAFE_METHODS and response.status < 400:
            for key in {want.key, *self._also_changed(request, want, response)}:
                await self._objects.blocks.mark_stale(key)
        forward = Forward.METHOD if bypass is Bypass.METHOD else Forward.BYPASS
        return Unstored(response, CacheStatus(forward, response.status, fetched=True, bypass=bypass))

    async def relay(self, request: Request, route: Route, unstored: Unstored) -> None:
        """Send a response on as it arrives, and close it."""
        response, cache_status, whole = unstored
        with self.relaying(request, unstored):
            fields = tuple(field for field in response.fields if not (whole and field[0] == "content-range"))
            lines, upstream = origin_lines(fields, self._cors, False, route.response_fields)
            lines += status_lines(self._objects.peers.cell, upstream, cache_status, ())
            lines += b"" if "date" in response.headers else date_line()
            request.begin(200 if whole else response.status, lines, response.length)
            await request.send(())
            while chunk := await response.read():
                self._objects.fills.metrics.bypass_bytes[cache_status.bypass or Bypass.STATUS] += len(chunk)
                await self._output.send(request, (chunk,))
            await request.finish()

    @contextmanager
    def relaying(self, request: Request, unstored: Unstored) -> Iterator[None]:
        """Counts a response that is being sent on, names its faults, and closes it."""
        response, bypass = unstored.response, unstored.cache_status.bypass
        try:
            if bypass and request.method != "HEAD":
                self._objects.fills.metrics.bypasses[bypass] += 1
            yield
        except OriginFault as fault:
            raise Broken(str(fault), fault.status) from fault
        finally:
            response.close()

    def _also_changed(self, request: Request, want: Want, response: OriginResponse) -> list[str]:
        """The objects of this host that `Location` and `Content-Location` name (RFC 9111 §4.4)."""
        keys = []
        for name in {"location", "content-location"} & response.headers.keys():
            try:
                place = urlsplit(urljoin("http://cell" + want.target, response.headers[name]))
                if place.netloc in ("cell", request.headers.get("host")):
                    keys.append(
                        self._objects.catalogue.routes.read(place.path, place.query, request.headers).key
                    )
            except ValueError:
                continue
        return keys


async def pass_interim(request: Request, status: int, fields: Fields) -> None:
    with suppress(OSError):  # a viewer who has left must not fail the request that others wait for
        await request.interim(status, field_lines(fields))
