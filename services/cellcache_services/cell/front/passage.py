"""Requests that go straight to the origin, as the viewer sent them."""

import time
from collections import OrderedDict
from urllib.parse import urljoin, urlsplit

from cellcache.http.heads import Bypass
from cellcache.http.keys import Asked, KeyRules
from cellcache.sizes import format_size
from cellcache_services.cell.backhaul.relays import Relays
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse, Upstream
from cellcache_services.cell.front.viewer import Viewer
from cellcache_services.cell.group.reader import Reader
from cellcache_services.cell.objects import Broken
from cellcache_services.cell.protocol import Forward, Relay

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")
_REMEMBERED = 4096
_REMEMBERED_SECONDS = 10


class Passage:
    """Nothing that passes is stored, so no viewer's content ever enters the cache."""

    def __init__(
        self, upstream: Upstream, relays: Relays, reader: Reader, keys: KeyRules, max_body: int
    ) -> None:
        self._max_body = max_body
        self._upstream = upstream
        self._relays = relays
        self._reader = reader
        self._keys = keys
        self._passed: OrderedDict[tuple[str, bool], tuple[float, Bypass]] = OrderedDict()

    def note(self, key: str, headers: dict[str, str], bypass: Bypass) -> None:
        """Spare the next requests for an object the fetch that found it could not be stored."""
        if bypass not in (Bypass.STATUS, Bypass.NO_VALIDATOR):
            self._passed[key, "authorization" in headers] = time.monotonic() + _REMEMBERED_SECONDS, bypass
            if len(self._passed) > _REMEMBERED:
                self._passed.popitem(last=False)

    def recently_passed(self, key: str, headers: dict[str, str]) -> Bypass | None:
        until, bypass = self._passed.get((key, "authorization" in headers), (0, None))
        return bypass if time.monotonic() < until else None

    async def open(self, viewer: Viewer, asked: Asked, headers: dict[str, str], bypass: Bypass) -> Relay:
        method, body = viewer.scope["method"], None
        if method not in ("GET", "HEAD"):
            if "content-length" in viewer.headers:
                headers = headers | {"content-length": viewer.headers["content-length"]}
            if "content-length" in headers or "transfer-encoding" in viewer.headers:
                body = viewer.body(self._max_body)
        try:
            response = await self._upstream.ask(method, asked.target, headers, body)
        except OriginFault as fault:
            if viewer.received > self._max_body:
                raise Broken(f"the body is larger than {format_size(self._max_body)}", 413) from fault
            raise Broken(str(fault), fault.status) from fault
        relay = self._relays.private(
            response, bypass, Forward.METHOD if bypass is Bypass.METHOD else Forward.BYPASS
        )
        if method not in _SAFE_METHODS and response.status < 400:
            for key in {asked.key, *self._also_changed(viewer, response)}:
                await self._reader.doubt(key)
        return relay

    def _also_changed(self, viewer: Viewer, response: OriginResponse) -> list[str]:
        """The objects of this host that `Location` and `Content-Location` name (RFC 9111 §4.4)."""
        keys = []
        for name in {"location", "content-location"} & response.headers.keys():
            try:
                place = urlsplit(urljoin(viewer.path, response.headers[name]))
                if place.netloc in ("", viewer.headers.get("host")):
                    keys.append(self._keys.read(place.path, place.query, {}).key)
            except ValueError:
                continue
        return keys
