"""The requests that fills make of the origin, and what each kind of answer means."""

import secrets
import time
from collections.abc import Mapping
from email.utils import formatdate
from typing import NamedTuple

from cellcache.http.conditions import CONDITIONS, has_settled, strong_validator
from cellcache.http.fields import instant, seconds
from cellcache.http.heads import Bypass, Head, storable_fields, variant_of, version_of
from cellcache.http.kinds import Kind, kind_of
from cellcache.http.ranges import ByteRange, Span, parse_content_range
from cellcache.http.route_settings import RouteSettings
from cellcache.http.storing import why_not_stored
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.connector import OnInterim
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse, Upstream
from cellcache_services.cell.backhaul.whole_playlists import playlist_headers, read_whole
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.purges import PurgeLog

_NODES_TRIED = 3
UNKNOWN_SIZE = -1
NO_END = 1 << 62
"""The `stop` of a span that runs to the end of an object of unknown size."""


class VersionGone(Exception):
    """The origin no longer gives the version that a response has begun with."""


class Refused(OriginFault):
    """The origin refuses this viewer, which says nothing of the object or of other viewers."""


class Body(NamedTuple):
    """A response with content of an object, and the span of the object that it carries."""

    response: OriginResponse
    head: Head
    span: Span


class OriginRequests:
    """Every request raises `OriginFault` if there is no usable answer."""

    def __init__(self, upstream: Upstream, purges: PurgeLog) -> None:
        self.upstream = upstream
        self.purges = purges

    async def get(
        self,
        want: Want,
        asked: ByteRange | None,
        conditions: Mapping[str, str] | None = None,
        is_playlist: bool = False,
        has_fallback: bool = False,
        on_interim: OnInterim | None = None,
    ) -> OriginResponse:
        headers = _fill_headers(want.headers) | dict(conditions or {})
        if asked:
            headers["range"] = "bytes=" + "-".join("" if end is None else str(end) for end in asked)
        elif is_playlist:
            headers = playlist_headers(headers)
        response = await self.upstream.ask(
            "GET",
            want.target,
            headers,
            preload=want.preload,
            has_fallback=has_fallback,
            on_interim=on_interim,
        )
        return await read_whole(want.key, response, is_playlist and not asked)

    def settings_of(self, want: Want) -> RouteSettings:
        return self.upstream.routes.settings_of(want.key)

    def why_not_stored(self, want: Want, status: int, response: Mapping[str, str]) -> Bypass | None:
        return why_not_stored(want.key, want.headers, status, response, self.settings_of(want))

    async def head(self, want: Want) -> tuple[OriginResponse, Head]:
        purge_number = self.purges.number
        response = await self.upstream.ask("HEAD", want.target, _fill_headers(want.headers))
        response.close()
        return response, _head_of(want, response, response.length or 0, purge_number, self.settings_of(want))

    async def more(self, want: Want, head: Head, span: Span) -> Body:
        """A span of a version that is known already; from the start, if the origin ignores ranges."""
        purge_number = self.purges.number
        asked = ByteRange(span.start, span.stop - 1) if head.ranged else None
        settings = self.settings_of(want)
        immutable = settings.immutable and head.kind.is_file
        response = await self._get_version(want, head, asked, match=head.ranged and not immutable)
        try:
            status = response.status
            if status >= 500 or status in (408, 429):
                raise OriginFault(f"the origin answered {status}", retry_after=_retry_after(response.headers))
            if status in (401, 403):
                raise Refused(f"the origin answered {status}", status)
            # A cookie that comes only now is not stored, and the validator vouches for the bytes.
            storable = self.why_not_stored(want, status, response.headers) in (None, Bypass.SET_COOKIE)
            if not storable or status not in (200, 206):
                raise VersionGone
            body = body_of(want, response, asked, purge_number, settings)
            same = immutable or strong_validator(response.headers) == strong_validator(head.headers)
            sized = UNKNOWN_SIZE in (body.head.size, head.size) or body.head.size == head.size
            if not (same and sized and body.head.variant == head.variant):
                raise VersionGone
            return body
        except BaseException:
            response.close()
            raise

    async def _get_version(
        self, want: Want, head: Head, asked: ByteRange | None, match: bool
    ) -> OriginResponse:
        """Nodes behind a balancer may tag or date one file differently, so ask until one has this version."""
        conditions = _only_this_version(head.headers) if match else {}
        for _ in range(_NODES_TRIED if conditions else 0):
            response = await self.get(want, asked, conditions)
            if response.status not in (304, 412):
                return response
            response.abort()  # a kept connection would lead to the same node
        return await self.get(want, asked, is_playlist=head.kind is Kind.PLAYLIST)


def may_be_same_file(stored: Mapping[str, str], response: Mapping[str, str]) -> bool:
    """Whether a response with another validator is worth comparing with what was stored."""
    return all(stored.get(name) == response.get(name) for name in ("content-type", "content-encoding"))


def body_of(
    want: Want, response: OriginResponse, asked: ByteRange | None, purge_number: int, settings: RouteSettings
) -> Body:
    """Read the headers of a response that may be stored."""
    if response.status != 206:
        size = 0 if response.status == 204 else UNKNOWN_SIZE if response.length is None else response.length
        return Body(
            response,
            _head_of(want, response, size, purge_number, settings, False),
            Span(0, NO_END if size < 0 else size),
        )
    part = parse_content_range(response.headers.get("content-range"))
    wanted = asked.span(part[1]) if part and asked else None
    if part is None or wanted is None or not part[0].start <= wanted.start < part[0].stop:
        raise OriginFault("the origin sent another range than was asked for")
    if response.length not in (None, part[0].stop - part[0].start):
        raise OriginFault("the origin's Content-Length and Content-Range disagree")
    return Body(response, _head_of(want, response, part[1], purge_number, settings), part[0])


def new_version() -> str:
    """A name for content that only the one response which brought it can vouch for."""
    return secrets.token_hex(16)


def _head_of(
    want: Want,
    response: OriginResponse,
    size: int,
    purge_number: int,
    settings: RouteSettings,
    ranged: bool = True,
) -> Head:
    headers, status = response.headers, 200 if response.status == 206 else response.status
    variant = variant_of(want.headers, headers)
    immutable = settings.immutable and kind_of(want.key, headers).is_file
    version = version_of(headers, size, variant, immutable) if status == 200 and not response.digest else None
    fields = tuple(
        field for field in response.fields if field[0] != "content-range" or response.status != 206
    )
    # nginx makes tags of the second and the size, which a playlist's next edition may share.
    unsettled = size <= BLOCK_SIZE and "last-modified" in headers and not (has_settled(headers) or immutable)
    return Head(
        key=want.key,
        version=version if version and not unsettled else new_version(),
        size=size,
        fields=storable_fields(fields, response.received, response.is_whole),
        requested=response.requested,
        received=response.received,
        purge_number=purge_number,
        variant=variant,
        ranged=ranged and version is not None,
        status=status,
        guarded=settings.check_access,
        finished=response.finished,
    )


def _only_this_version(stored: Mapping[str, str]) -> dict[str, str]:
    """Conditions under which another version costs no content. With `If-Range` it would cost all of it."""
    validator = strong_validator(stored) or ""
    if validator.startswith('"'):
        return {"if-match": validator}
    if not (modified := instant(validator)):
        return {}
    # A later version gets 412, and an earlier one 304.
    return {"if-unmodified-since": validator, "if-modified-since": formatdate(modified - 1, usegmt=True)}


def _fill_headers(viewer: Mapping[str, str]) -> dict[str, str]:
    """A viewer's headers, for a request whose answer is to serve every viewer."""
    kept = {name: value for name, value in viewer.items() if name not in CONDITIONS}
    return kept | {"accept-encoding": "identity"}


def _retry_after(headers: Mapping[str, str]) -> float:
    stated = headers.get("retry-after")
    if date := instant(stated):
        return date - (instant(headers.get("date")) or time.time())
    return seconds(stated)
