"""The header lines that a cell sends: the origin's, CORS, and `Cache-Status` (RFC 9211)."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cellcache.http.conditions import Selection
from cellcache.http.fields import CONTROL_CHARACTER, Fields, end_to_end, tokens
from cellcache.http.heads import OF_THE_WHOLE
from cellcache_services.cell.protocol import CacheStatus

_EXPOSED = (
    "age",
    "accept-ranges",
    "cache-status",
    "cellcache-sources",
    "cmsd-dynamic",
    "content-range",
    "date",
    "etag",
)
_CORS = b"access-control-"
_IN_NOT_MODIFIED = (
    _CORS, b"cache-control:", b"content-location:", b"date:", b"etag:", b"expires:", b"last-modified:",
    b"vary:", b"set-cookie:", b"cdn-cache-control:",
)  # fmt: skip
_IN_ERRORS = (_CORS, b"accept-ranges:", b"date:")  # an error must not inherit the object's lifetime or type
_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
OWN_PREFIXES = ("cellcache-", "cmcd-")


class OriginLines(NamedTuple):
    """An origin's fields, ready to send."""

    lines: bytes
    cache_status: bytes
    """That of caches nearer the origin, to precede ours."""


def origin_headers(viewer: Mapping[str, str]) -> dict[str, str]:
    """Those of a viewer's headers that go on to the origin."""
    return {name: viewer[name] for name in _forwarded(tuple(viewer), viewer.get("connection", ""))}


@lru_cache(maxsize=256)
def _forwarded(names: tuple[str, ...], connection: str) -> list[str]:
    return [
        name
        for name, _ in end_to_end((name, connection) for name in names)
        if name not in ("host", "expect", "content-length") and not name.startswith(OWN_PREFIXES)
    ]


def origin_lines(
    fields: Fields, cors: str, stored: bool, set_by_route: Fields = (), part: bool = False
) -> OriginLines:
    """Each CORS field appears once. `part` says that they go with a range of a stored object."""
    dropped = {name for name, _ in set_by_route} | (OF_THE_WHOLE if part else set())
    fields = (
        *(field for field in fields if field[0] not in dropped),
        *(field for field in set_by_route if field[1]),
    )
    lines, exposed, upstream = [], [], ""
    allowed = False
    for name, value in fields:
        value = CONTROL_CHARACTER.sub(" ", value)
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
    text = "".join(f"{name}: {value}\r\n" for name, value in lines)
    return OriginLines(text.encode("latin-1"), upstream.encode("latin-1"))


def selected_lines(lines: bytes, selection: Selection, size: int) -> bytes:
    """The lines of a whole object, fitted to the status and span that a request selected."""
    status, span = selection
    if status == 200:
        return lines
    if status == 206:
        return b"%bcontent-range: bytes %d-%d/%d\r\n" % (lines, span.start, span.stop - 1, size)
    kept = _IN_NOT_MODIFIED if status == 304 else _IN_ERRORS
    lines = b"".join(line for line in lines.splitlines(keepends=True) if line.startswith(kept))
    return b"%bcontent-range: bytes */%d\r\n" % (lines, size) if status == 416 else lines


@lru_cache(maxsize=1024)
def status_lines(cell: str, upstream: bytes, status: CacheStatus, sources: tuple[str, ...]) -> bytes:
    """`Cache-Status` and `Cellcache-Sources`, which speak of the response's first bytes."""
    parts = [cell if cell[0].isalpha() else f'"{cell}"']
    if status.forward is None:
        parts.append("hit")
    else:
        parts.append(f"fwd={status.forward}")
        parts += [f"fwd-status={status.status}"] if status.status else []
        parts += ["stored"] * status.stored + ["collapsed"] * status.collapsed
    sources = sources or (cell,)
    place = "local" if sources == (cell,) else "peer" if len(sources) == 1 else "coded"
    if detail := status.bypass or ("" if status.fetched or status.collapsed else place):
        parts.append(f"detail={detail}")
    listed = "origin" if status.fetched else ",".join(sources)
    return b"cache-status: %b%b\r\ncellcache-sources: %b\r\n" % (
        upstream,
        "; ".join(parts).encode(),
        listed.encode(),
    )


def field_lines(fields: Iterable[tuple[str, str]]) -> bytes:
    """An origin's fields as they are, but for what could break a response's framing."""
    sound = (
        f"{name}: {CONTROL_CHARACTER.sub(' ', value)}\r\n" for name, value in fields if _NAME.fullmatch(name)
    )
    return "".join(sound).encode("latin-1")
