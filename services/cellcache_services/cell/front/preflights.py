"""CORS preflights for GET and HEAD: the origin's answer where it has one, and else the cell's own."""

import time
from collections import OrderedDict
from collections.abc import Mapping

from cellcache.http.fields import seconds, tokens
from cellcache.http.keys import title_of
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.front.headers import OWN_PREFIXES, field_lines
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.server.request import header_lines

_ASKED_HEADERS = "access-control-request-headers"
_ALLOWED_HEADERS = "access-control-allow-headers"
_REMEMBERED = 1024
_LONGEST_SECONDS = 60


class Preflights:
    """A player with CMCD headers sends one before each segment, so an answer is remembered for its title."""

    def __init__(self, upstream: Upstream, cors: str) -> None:
        self._upstream = upstream
        self._cors = cors
        self._answers: OrderedDict[tuple[str | None, ...], tuple[float, bytes]] = OrderedDict()

    async def lines(self, want: Want) -> bytes:
        """The header lines of the 204."""
        asking = want.headers
        name = (
            title_of(want.key),
            *map(asking.get, ("origin", "access-control-request-method", _ASKED_HEADERS)),
        )
        until, lines = self._answers.get(name, (0, b""))
        if time.monotonic() < until:
            return lines
        try:
            answer = await self._ask(want)
        except OriginFault:
            return lines or self._own(asking)
        lines = field_lines(answer.items()) if answer else self._own(asking)
        lifetime = min(seconds(answer.get("access-control-max-age", str(_LONGEST_SECONDS))), _LONGEST_SECONDS)
        self._answers[name] = time.monotonic() + lifetime, lines
        if len(self._answers) > _REMEMBERED:
            self._answers.popitem(last=False)
        return lines

    async def _ask(self, want: Want) -> dict[str, str]:
        """The origin's CORS fields, if it has any. It is not asked about the headers that end at the cell."""
        asked = tokens(want.headers.get(_ASKED_HEADERS, ""))
        ours = [name for name in asked if name.startswith(OWN_PREFIXES)]
        headers = {name: value for name, value in want.headers.items() if name != _ASKED_HEADERS}
        if theirs := [name for name in asked if name not in ours]:
            headers[_ASKED_HEADERS] = ",".join(theirs)
        response = await self._upstream.ask("OPTIONS", want.target, headers, has_fallback=True)
        response.close()
        if response.status >= 300 or "access-control-allow-origin" not in response.headers:
            return {}
        answer = {
            name: value
            for name, value in response.headers.items()
            if name.startswith(("access-control-", "vary"))
        }
        if ours:
            answer[_ALLOWED_HEADERS] = ", ".join([*tokens(answer.get(_ALLOWED_HEADERS, "")), *ours])
        return answer

    def _own(self, asking: Mapping[str, str]) -> bytes:
        """Lets a page on another origin send `Range` and CMCD headers."""
        return header_lines(
            {
                "access-control-allow-origin": self._cors,
                "access-control-allow-methods": "GET, HEAD, OPTIONS",
                _ALLOWED_HEADERS: asking.get(_ASKED_HEADERS, "range"),
                "access-control-max-age": "86400",
            }
        )
