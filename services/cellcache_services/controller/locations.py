"""Which object an operator or a playlist means by a path or a URL."""

from urllib.parse import urlsplit

from cellcache.http.keys import Asked, KeyRules, TargetError
from cellcache.messages import MAX_TARGET
from cellcache_services.controller.roster import Roster


class Locations:
    """A URL may be the object's at the origin, at the controller or at a cell."""

    def __init__(self, rules: KeyRules, origin: str | None, roster: Roster) -> None:
        self._rules = rules
        self._origin = origin
        self._roster = roster

    def read(self, location: str) -> Asked:
        if not location.startswith("/"):
            location = self._target_of(location)
        asked = self._rules.read_target(location)
        if len(asked.target) > MAX_TARGET:
            raise TargetError(
                f"the path {location[:80]!r} is longer than {MAX_TARGET} characters, once escaped"
            )
        return asked

    def is_ours(self, location: str) -> bool:
        url = urlsplit(location)
        at_origin = self._origin is not None and url.netloc == urlsplit(self._origin).netloc
        return at_origin or url.path.startswith("/watch/") or self._is_a_cell(url.netloc)

    def _target_of(self, location: str) -> str:
        try:
            url = urlsplit(location)
        except ValueError:
            raise TargetError(f"{location[:80]!r} is neither a path nor a URL") from None
        if self._origin and location.startswith(f"{self._origin}/"):
            path = url.path.removeprefix(urlsplit(self._origin).path)
        elif url.path.startswith("/watch/") and not self._is_a_cell(url.netloc):
            path = url.path.removeprefix("/watch")
        else:
            path = url.path or "/"
        return f"{path}?{url.query}" if url.query else path

    def _is_a_cell(self, host: str) -> bool:
        return any(host == cell.public_host for cell in self._roster.present())
