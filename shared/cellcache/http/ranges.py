"""Byte ranges (RFC 9110 §14)."""

import re
from typing import NamedTuple

_SPEC = re.compile(r"([0-9]*)-([0-9]*)")
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)
_BEYOND_ANY_OBJECT = 10**18


class Span(NamedTuple):
    """Bytes from `start` up to, and without, `stop`."""

    start: int
    stop: int

    def content_range(self, size: int) -> str:
        return f"bytes {self.start}-{self.stop - 1}/{size}"


class ByteRange(NamedTuple):
    """A range as asked, before the object's size is known. With no `first`, `last` is a length at the end."""

    first: int | None
    last: int | None

    def span(self, size: int) -> Span | None:
        """The bytes meant, or None if there are none."""
        if self.first is None:
            start, stop = max(0, size - (self.last or 0)), size
        else:
            start, stop = self.first, size if self.last is None else min(size, self.last + 1)
        return Span(start, stop) if start < stop else None


def parse_range(value: str | None) -> ByteRange | None:
    """The one range asked for. A malformed field, another unit or several ranges are ignored (§14.2)."""
    if value is None:
        return None
    unit, _, spec = value.partition("=")
    match = _SPEC.fullmatch(spec.strip(" \t,"))
    if unit.lower() != "bytes" or match is None or not any(match.groups()):
        return None
    first, last = (_position(digits) if digits else None for digits in match.groups())
    if first is not None and last is not None and last < first:
        return None
    return ByteRange(first, last)


def parse_content_range(value: str | None) -> tuple[Span, int] | None:
    """A 206's span and the object's size, if the field is sound and gives both."""
    match = _CONTENT_RANGE.fullmatch(value or "")
    if match is None:
        return None
    first, last, size = map(int, match.groups())
    return (Span(first, last + 1), size) if first <= last < size else None


def _position(digits: str) -> int:
    digits = digits.lstrip("0") or "0"
    return int(digits) if len(digits) <= 18 else _BEYOND_ANY_OBJECT
