"""A modelled player's side of Content Steering: which host to use, and the next one when that fails."""

import html
import json
import re
from urllib.parse import urljoin, urlsplit

from cellcache.playlists import Playlist

_SERVER = re.compile(
    rb'#EXT-X-CONTENT-STEERING:.*SERVER-URI="([^"]*)"|<(?:\w+:)?ContentSteering[^>]*>([^<]*)<'
)
_PATHWAY = re.compile(rb'#EXT-X-CONTENT-STEERING:.*PATHWAY-ID="([^"]*)"|defaultServiceLocation="([^"]*)"')
_PENALTY_SECONDS = 30


class Pathways:
    """Follows clones that replace the host, which is what a controller offers."""

    def __init__(self, playlist: Playlist) -> None:
        server, pathway = _SERVER.search(playlist.body), _PATHWAY.search(playlist.body)
        self.server = server and urljoin(
            playlist.target, (server[1] or b"").decode() or html.unescape(server[2].decode())
        )
        self.current = (pathway[1] or pathway[2] or b"").decode() if pathway else "."
        self.seconds = 10.0
        """How long the last manifest holds."""
        self._protocol = playlist.protocol.upper()
        self._hosts: dict[str, str | None] = {self.current: None}
        self._priority = [self.current]
        self._failed: dict[str, float] = {}

    def manifest_url(self) -> str:
        joint = "&" if "?" in (self.server or "") else "?"
        return f"{self.server}{joint}_{self._protocol}_pathway={self.current}"

    def follow(self, manifest: bytes, now: float) -> None:
        """Raises `ValueError`, `LookupError` or `TypeError` for one that is malformed."""
        said = json.loads(manifest)
        self._hosts |= {
            clone["ID"]: clone["URI-REPLACEMENT"].get("HOST") for clone in said.get("PATHWAY-CLONES", ())
        }
        self._priority = [name for name in said["PATHWAY-PRIORITY"] if name in self._hosts]
        self.seconds = max(1.0, float(said["TTL"]))
        self._choose(now)

    def fail(self, now: float) -> bool:
        """The current pathway failed. True if there is another to try."""
        failed = self.current
        self._failed[failed] = now + _PENALTY_SECONDS
        self._choose(now)
        return self.current != failed

    def locate(self, url: str) -> str:
        host = self._hosts[self.current]
        return urlsplit(url)._replace(netloc=host).geturl() if host else url

    def _choose(self, now: float) -> None:
        self.current = next(
            (name for name in self._priority if self._failed.get(name, 0) <= now), self.current
        )
