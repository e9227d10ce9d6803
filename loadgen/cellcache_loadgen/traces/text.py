"""Bytes as numbered lines of text, whatever their encoding and line ends."""

import codecs
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import polars as pl

from cellcache.sizes import MIB
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.source import Source
from cellcache_loadgen.traces.wrappers import Wrapper, unwrap

CHUNK_BYTES = 4 * MIB
_HEAD_LINES = 500

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # begins as UTF-16's mark does, so it comes first
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {
    "utf-32-le": rb"(?:[\t-~]\0\0\0){3}",
    "utf-32-be": rb"(?:\0\0\0[\t-~]){3}",
    "utf-16-le": rb"(?:[\t-~]\0){5}",
    "utf-16-be": rb"(?:\0[\t-~]){5}",
}
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_ESCAPED_BYTES = {0xDC00 + byte: _WINDOWS_1252[byte] for byte in range(128, 256)}
_INVISIBLE = "\ufeff\u200b\x1a\0"
"""Marks of joined files, zero-width spaces, DOS's end of file, and the holes that log rotation leaves."""
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")


class Text:
    """The lines of a source."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source = source
        self._encoding = (
            _marked_encoding(source.head) or _checked(encoding) or _unmarked_encoding(source.head)
        )
        self.guessed_at: int | None = None
        """The first line that was not UTF-8, and so was read as Windows-1252."""
        self.wrappers: Sequence[Wrapper] = ()
        """What is taken off each line."""

    @property
    def head(self) -> list[str]:
        """The first lines, or none if the source is not text."""
        if not self.wrappers:
            return self._raw_head
        return unwrap(pl.Series(self._raw_head, dtype=pl.String), self.wrappers).to_list()

    @cached_property
    def _raw_head(self) -> list[str]:
        raw = self._source.head
        text = raw.decode(self._encoding, "replace") if self._encoding else _lenient(raw)
        if len(_CONTROL.findall(text)) + text.strip("\0").count("\0") > 4 + len(text) / 20:
            return []
        return _tidy(text).split("\n")[:_HEAD_LINES]

    def lines(self) -> Iterator[pl.DataFrame]:
        """Frames of `line`, counted from 1, and `text`."""
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(
            "strict" if self._encoding else "surrogateescape"
        )
        number, rest = 1, ""
        try:
            for chunk in self._source.chunks(CHUNK_BYTES):
                last = len(chunk) < CHUNK_BYTES
                text = rest + decoder.decode(chunk, final=last)
                # A final CR may be half of a CRLF, so it waits for the next chunk.
                end = len(text) if last else max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
                rest = text[end:]
                if end:
                    frame = self._frame(text[:end], number)
                    number += frame.height
                    yield frame
            if rest := rest + decoder.decode(b"", final=True):
                yield self._frame(rest, number)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                number += error.object[: error.start].decode(self._encoding or "utf-8", "ignore").count("\n")
            raise TraceError(
                f"{self._source.name} line {number} is not {self._encoding} text; pass the right --encoding"
            ) from None

    def _frame(self, text: str, number: int) -> pl.DataFrame:
        text = _tidy(text).removesuffix("\n")
        if not text.isascii() and (stray := re.search("[\udc80-\udcff]", text)):
            self.guessed_at = self.guessed_at or number + text.count("\n", 0, stray.start())
            text = text.translate(_ESCAPED_BYTES)
        return pl.DataFrame({"text": unwrap(pl.Series(text.split("\n")), self.wrappers)}).with_row_index(
            "line", number
        )


def _tidy(text: str) -> str:
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _lenient(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape").translate(_ESCAPED_BYTES)


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _unmarked_encoding(head: bytes) -> str | None:
    for name, pattern in _UNMARKED.items():
        width = 4 if "32" in name else 2
        if any(re.match(pattern, head[start : start + 16]) for start in range(0, 256, width)):
            return name
    return None


def _checked(encoding: str | None) -> str | None:
    try:
        if encoding is not None:
            b"a".decode(encoding, "ignore")
    except (LookupError, ValueError):
        raise TraceError(
            f"--encoding {encoding!r} is not known; try one like utf-8, cp1252 or shift_jis"
        ) from None
    return encoding
