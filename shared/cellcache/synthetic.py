"""Objects whose bytes follow from their name and size, so that any reader can check any range.

An object is a run of pages. Each page is a stamp, which hashes the name, the size and the page's number,
and then a stretch of one fixed noise, from an offset that the stamp picks. Making content is thus one copy.
"""

import hashlib
import re
from functools import cache
from urllib.parse import quote, unquote

import xxhash

__all__ = ["content", "parse", "path_for"]

PREFIX = "/synthetic/"

_PATH = re.compile(rf"{PREFIX}(0|[1-9][0-9]{{0,14}})/(.+)")
_PAGE = 1 << 16
_STAMP = 16
_OFFSETS = 1 << 18


def path_for(name: str, size: int) -> str:
    """The path at which the origin serves an object."""
    # Clients resolve a segment of dots and drop an empty one, so such a name gets a closing `;`.
    quoted = quote(name, safe="", errors="surrogateescape")
    return f"{PREFIX}{size}/{quoted}" if name.strip(".") else f"{PREFIX}{size}/{quoted};"


def parse(path: str) -> tuple[str, int] | None:
    """The name and size in a path that is still URL-quoted, or None if it names no synthetic object."""
    match = _PATH.fullmatch(path)
    if match is None:
        return None
    return unquote(match[2].removesuffix(";"), errors="surrogateescape"), int(match[1])


def content(name: str, size: int, start: int = 0, stop: int | None = None) -> bytes:
    """The object's bytes from `start` up to `stop`, cut at its end like a slice."""
    stop = size if stop is None else min(stop, size)
    if start >= stop:
        return b""
    identity = b"%d/%b" % (size, name.encode(errors="surrogateescape"))
    noise = _noise()
    parts: list[bytes | memoryview] = []
    for page in range(start // _PAGE, (stop - 1) // _PAGE + 1):
        stamp = xxhash.xxh3_128_digest(identity, page)
        offset = int.from_bytes(stamp[:4], "little") % _OFFSETS
        first, last = max(start - page * _PAGE, 0), min(stop - page * _PAGE, _PAGE)
        parts += stamp[first:last], noise[offset + max(first, _STAMP) : offset + last]
    return b"".join(parts)


@cache
def _noise() -> memoryview:
    return memoryview(hashlib.shake_128(b"cellcache synthetic content 1").digest(_OFFSETS + _PAGE))
