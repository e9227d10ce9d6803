"""Whether a body is the right one."""

from enum import StrEnum

import xxhash

from cellcache import synthetic
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.replay.client import Answer

_MOST_REMEMBERED = 1_000_000


class Verdict(StrEnum):
    """What could be said of a whole body."""

    EXACT = "exact"
    """It is the synthetic object that its path names."""
    CONSISTENT = "consistent"
    """It equals an earlier body of its path."""
    UNCOMPARED = "uncompared"
    """It came whole, but there is nothing to compare it with."""
    WRONG = "wrong"


class Verifier:
    """Knows synthetic bodies in advance, and remembers others from their first answer."""

    def __init__(self) -> None:
        self._synthetic: dict[str, tuple[int, int] | None] = {}
        self._seen: dict[tuple[str, bytes | None], int] = {}

    def judge(self, path: str, answer: Answer) -> Verdict:
        if path not in self._synthetic:
            if max(len(self._synthetic), len(self._seen)) >= _MOST_REMEMBERED:
                self._synthetic.clear()
                self._seen.clear()
            self._synthetic[path] = _expected(path)
        if expected := self._synthetic[path]:
            return Verdict.EXACT if expected == (answer.length, answer.digest) else Verdict.WRONG
        version = _version(answer)
        if (earlier := self._seen.get((path, version))) == answer.digest:
            return Verdict.CONSISTENT
        if earlier is not None and version is not None:
            return Verdict.WRONG
        self._seen[path, version] = answer.digest
        return Verdict.UNCOMPARED


def _version(answer: Answer) -> bytes | None:
    """What promises the same bytes. A weak ETag does not, and a page with no validator may be dynamic."""
    if (tag := answer.fields.get(b"etag")) is not None:
        return None if tag.startswith(b"W/") else tag
    return answer.fields.get(b"last-modified")


def _expected(path: str) -> tuple[int, int] | None:
    if (parsed := synthetic.parse(path)) is None:
        return None
    name, size = parsed
    digest = xxhash.xxh3_64()
    for start in range(0, size, BLOCK_SIZE):
        digest.update(synthetic.content(name, size, start, min(size, start + BLOCK_SIZE)))
    return size, digest.intdigest()
