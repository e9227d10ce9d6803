"""The header lines that a cell sends: the origin's, CORS, and `Cache-Status` (RFC 9211)."""

import re
from collections.abc import Mapping
from functools import lru_cache

from cellcache.http.conditions import Selection
from cellcache.http.fields import Fields, end_to_end, tokens
from cellcache_services.cell.front.viewer import Lines
from cellcache_services.cell.protocol import Trail

_EXPOSED = ("age", "accept-ranges", "cache-status", "cellcache-sources", "content-range", "date", "etag")
_IN_NOT_MODIFIED = frozenset(
    {
        b"cache-control",
        b"content-location",
        b"date",
        b"etag",
        b"expires",
        b"last-modified",
        b"vary",
        b"set-cookie",
    }
)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def origin_headers(viewer: Mapping[str, str]) -> dict[str, str]:
    """Those of a viewer's headers that go on to the origin."""
    return {
        name: value
        for name, value in end_to_end(viewer.items())
        if name not in ("host", "expect", "content-length") and not name.startswith(("cellcache-", "cmcd-"))
    }


@lru_cache(maxsize=256)
def origin_lines(fields: Fields, cors: str, stored: bool) -> tuple[tuple[tuple[bytes, bytes], ...], bytes]:
    """An origin's fields ready to send, each CORS field once; and its `Cache-Status`, to precede ours."""
    lines, exposed, upstream = [], [], ""
    allowed = False
    for name, value in fields:
        value = _CONTROL.sub(" ", value)
        if name == "cache-status":
            upstream += f"{value}, "
        elif name == "access-control-expose-headers":
            exposed += tokens(value)
        elif name == "access-control-allow-origin":
            lines += [] if allowed else [(name, value)]
            allowed = True
        elif name not in ("content-length", "cellcache-sources") and _NAME.fullmatch(name):
            lines += [] if stored and name == "age" else [(name, value)]
    if cors and not allowed:
        lines.append(("access-control-allow-origin", cors))
    if cors or allowed:
        lines.append(("access-control-expose-headers", ", ".join(dict.fromkeys([*exposed, *_EXPOSED]))))
    if stored:
        lines.append(("accept-ranges", "bytes"))
    encoded = tuple((name.encode(), value.encode("latin-1")) for name, value in lines)
    return encoded, upstream.encode("latin-1")


def selected_lines(lines: Lines, selection: Selection, size: int) -> Lines:
    """The lines of a whole object, fitted to the status and span that a request selected."""
    status, span = selection
    if status == 304:
        return [
            line for line in lines if line[0] in _IN_NOT_MODIFIED or line[0].startswith(b"access-control-")
        ]
    if status == 206:
        lines.append((b"content-range", span.content_range(size).encode()))
    elif status != 200:  # an error must not inherit the object's lifetime or type
        lines = [
            line for line in lines if line[0].startswith((b"access-control-", b"accept-ranges", b"date"))
        ]
        lines += [(b"content-range", b"bytes */%d" % size)] if status == 416 else []
    lines.append((b"content-length", b"%d" % (span.stop - span.start)))
    return lines


def stored_lines(
    fields: Fields,
    selection: Selection,
    size: int,
    cors: str,
    cell: str,
    trail: Trail,
    sources: tuple[str, ...],
) -> Lines:
    """All the lines but `Age` of a response made from blocks. Trail and sources are those of its first."""
    common, upstream = origin_lines(fields, cors, True)
    detail = "local" if sources == (cell,) else "peer" if len(sources) == 1 else "coded"
    return [
        *selected_lines(list(common), selection, size),
        (b"cache-status", upstream + cache_status(cell, trail, detail)),
        (b"cellcache-sources", b"origin" if trail.fetched else ",".join(sources).encode()),
    ]


def hit_head(fields: Fields, selection: Selection, size: int, cors: str, cell: str) -> bytes:
    """The lines of a local hit, as they go on the wire."""
    lines = stored_lines(fields, selection, size, cors, cell, Trail(), (cell,))
    return b"".join(b"%b: %b\r\n" % line for line in lines)


@lru_cache(maxsize=1024)
def cache_status(cell: str, trail: Trail, detail: str) -> bytes:
    parts = [cell if cell[0].isalpha() else f'"{cell}"']
    if trail.forward is None:
        parts.append("hit")
    else:
        parts.append(f"fwd={trail.forward}")
        parts += [f"fwd-status={trail.status}"] if trail.status else []
        parts += ["stored"] * trail.stored + ["collapsed"] * trail.collapsed
    if detail := trail.bypass or ("" if trail.fetched or trail.collapsed else detail):
        parts.append(f"detail={detail}")
    return "; ".join(parts).encode()


def preflight_lines(request: Mapping[str, str], cors: str) -> Lines:
    """Lets a page on another origin send `Range` and CMCD headers."""
    return [
        (b"access-control-allow-origin", cors.encode()),
        (b"access-control-allow-methods", b"GET, HEAD, OPTIONS"),
        (
            b"access-control-allow-headers",
            request.get("access-control-request-headers", "range").encode("latin-1"),
        ),
        (b"access-control-max-age", b"86400"),
    ]
