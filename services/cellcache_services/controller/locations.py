"""Which object an operator or a playlist means by a path or a URL."""

from urllib.parse import urljoin, urlsplit

from cellcache.http.keys import NAMESPACES, Asked, TargetError
from cellcache.http.routes import host_name, on_host
from cellcache.messages import MAX_TARGET
from cellcache_services.controller.roster import Roster
from cellcache_services.runtime.route_file import RouteFile


class Locations:
    """A URL may be the object's at an origin, at a route's host, at the controller or at a cell."""

    def __init__(self, route_file: RouteFile, roster: Roster) -> None:
        self._route_file = route_file
        self._roster = roster

    def read(self, location: str) -> Asked:
        asked = self._route_file.routes.read_target(self._path_of(location))
        if len(asked.target) > MAX_TARGET:
            raise TargetError(
                f"the path {location[:80]!r} is longer than {MAX_TARGET} characters, once escaped"
            )
        return asked

    def prefixes(self, location: str) -> list[str]:
        """The prefixes of the keys of all that lies under a location, in whichever routes."""
        return self._route_file.routes.prefixes(self._path_of(location))

    def listed(self, playlist: str, reference: str) -> Asked:
        """What a playlist's reference names, once resolved against the playlist's target."""
        routes, url = self._route_file.routes, urlsplit(reference)
        route = routes.of(playlist)
        if url.netloc:
            if path := routes.path_of(reference, route):
                return self.read(path)
            if not (url.path.startswith("/watch/") or self._is_ours(url.netloc)):
                raise TargetError("it is on another host than the origin")
            return self.read(urljoin("http://", reference))
        return self.read(
            reference if route is None or reference.startswith(NAMESPACES) else on_host(route.host, reference)
        )

    def _path_of(self, location: str) -> str:
        if location.startswith("/"):
            return location
        try:
            url = urlsplit(location)
        except ValueError:
            raise TargetError(f"{location[:80]!r} is neither a path nor a URL") from None
        routes, host = self._route_file.routes, host_name(url.netloc)
        if path := routes.path_of(location):
            return path
        path = url.path or "/"
        if path.startswith("/watch/") and not self._is_a_cell(url.netloc):
            path = path.removeprefix("/watch")
        if not path.startswith(NAMESPACES) and any(route.host == host for route in routes):
            path = on_host(host, path)
        return f"{path}?{url.query}" if url.query else path

    def _is_ours(self, authority: str) -> bool:
        host = host_name(authority)
        return self._is_a_cell(authority) or any(route.host == host for route in self._route_file.routes)

    def _is_a_cell(self, host: str) -> bool:
        return any(host == cell.public_host for cell in self._roster.present())
