"""Whether a body is the right one."""

import re
from enum import StrEnum

import xxhash

from cellcache import synthetic
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.replay.client import Answer
from cellcache_loadgen.replay.script import Span

_MOST_REMEMBERED = 1_000_000
_CONTENT_RANGE = re.compile(rb"bytes (\d+)-(\d+)/(\d+|\*)\s*")


class Verdict(StrEnum):
    """What could be said of a whole body."""

    EXACT = "exact"
    """It is the synthetic object that its path names, or the right part of it."""
    CONSISTENT = "consistent"
    """It equals an earlier body of its path and range."""
    UNCOMPARED = "uncompared"
    """It came whole, but there is nothing to compare it with."""
    WRONG = "wrong"


class Verifier:
    """Knows synthetic bodies in advance, and remembers others from their first answer."""

    def __init__(self) -> None:
        self._synthetic: dict[tuple[str, Span | None], tuple[int, int] | None] = {}
        self._seen: dict[tuple[str, Span | None, bytes | None], int] = {}

    def judge(self, path: str, asked: Span | None, answer: Answer) -> Verdict:
        if answer.status == 304:
            return Verdict.UNCOMPARED
        span = None
        if answer.status == 206 and (span := _span_sent(path, asked, answer)) is None:
            return Verdict.WRONG
        if (part := (path, span)) not in self._synthetic:
            if max(len(self._synthetic), len(self._seen)) >= _MOST_REMEMBERED:
                self._synthetic.clear()
                self._seen.clear()
            self._synthetic[part] = _expected(path, span)
        if expected := self._synthetic[part]:
            return Verdict.EXACT if expected == (answer.length, answer.digest) else Verdict.WRONG
        version = _version(answer)
        if (earlier := self._seen.get((path, span, version))) == answer.digest:
            return Verdict.CONSISTENT
        if earlier is not None and version is not None:
            return Verdict.WRONG
        self._seen[path, span, version] = answer.digest
        return Verdict.UNCOMPARED


def _span_sent(path: str, asked: Span | None, answer: Answer) -> Span | None:
    """The part that a 206 holds, if it is the one asked for. It may be shorter only at the object's end."""
    stated = _CONTENT_RANGE.fullmatch(answer.fields.get(b"content-range", b""))
    if asked is None or stated is None:
        return None
    start, stop = asked[0], max(asked[1], 1)
    if stated[3] != b"*":
        size = int(stated[3])
        if (parsed := synthetic.parse(path)) and parsed[1] != size:
            return None
        stop = min(stop, size)
    right = (int(stated[1]), int(stated[2]) + 1, answer.length) == (start, stop, stop - start)
    return (start, stop) if right else None


def _version(answer: Answer) -> bytes | None:
    """What promises the same bytes. A weak ETag does not, and a page with no validator may be dynamic."""
    if (tag := answer.fields.get(b"etag")) is not None:
        return None if tag.startswith(b"W/") else tag
    return answer.fields.get(b"last-modified")


def _expected(path: str, span: Span | None) -> tuple[int, int] | None:
    if (parsed := synthetic.parse(path)) is None:
        return None
    name, size = parsed
    first, stop = span or (0, size)
    digest = xxhash.xxh3_64()
    for start in range(first, stop, BLOCK_SIZE):
        digest.update(synthetic.content(name, size, start, min(stop, start + BLOCK_SIZE)))
    return stop - first, digest.intdigest()
