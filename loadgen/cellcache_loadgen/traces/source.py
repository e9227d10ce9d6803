"""A file or standard input as a stream of bytes, decompressed if its content says so."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import zstandard

from cellcache.sizes import KIB
from cellcache_loadgen.traces.errors import TraceError

STDIN = "-"
_HEAD_BYTES = 256 * KIB
_MOST_LAYERS = 3


class Source(io.RawIOBase):
    """A stream whose first bytes can be looked at before it is read."""

    def __init__(self, name: str, stream: Any, path: str | None = None) -> None:
        self.name = name
        self.path = path
        """Where the same bytes can be opened again, if anywhere."""
        self.head = b""
        while len(self.head) < _HEAD_BYTES and (more := stream.read(_HEAD_BYTES - len(self.head))):
            self.head += more
        self._unread = io.BytesIO(self.head)
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._unread.readinto(buffer) or self._stream.readinto(buffer)

    def chunks(self, size: int) -> Iterator[bytes]:
        """Pieces of exactly `size` bytes, and then the rest."""
        reader = io.BufferedReader(self)
        while chunk := reader.read(size):
            yield chunk


class _Zstd(io.RawIOBase):
    """zstandard's own stream reader takes a file that was cut short for a whole one."""

    def __init__(self, source: Source) -> None:
        self._pieces = self._decompress(source)
        self._piece = io.BytesIO()

    def readinto(self, buffer: Any) -> int:
        while not (count := self._piece.readinto(buffer)) and (piece := next(self._pieces, None)) is not None:
            self._piece = io.BytesIO(piece)
        return count

    @staticmethod
    def _decompress(source: Source) -> Iterator[bytes]:
        decompressor = zstandard.ZstdDecompressor(max_window_size=2**31)  # as `zstd --long=31` writes
        frame = decompressor.decompressobj()
        for chunk in source.chunks(4 * KIB):
            while chunk:
                if frame.eof:
                    frame = decompressor.decompressobj()
                yield frame.decompress(chunk)
                chunk = frame.unused_data
        if not frame.eof:
            raise EOFError("the compressed data ends early")


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\x28\xb5\x2f\xfd": _Zstd,
    b"\x50\x2a\x4d\x18": _Zstd,  # pzstd begins with a skippable frame
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


@contextmanager
def open_source(path: str) -> Iterator[Source]:
    """Open `path`, or standard input for `-`. A failure to read, then or later, becomes a `TraceError`."""
    name = "standard input" if path == STDIN else path
    try:
        with ExitStack() as stack:
            if path == STDIN:
                source = Source(name, sys.stdin.buffer)
            else:
                file = stack.enter_context(open(path, "rb"))
                source = Source(name, file, path if file.seekable() else None)
            yield _decompressed(source)
    except FileNotFoundError:
        raise TraceError(f"{name}: no such file") from None
    except IsADirectoryError:
        raise TraceError(f"{name} is a folder; name the files in it") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise TraceError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _decompressed(source: Source) -> Source:
    for _ in range(_MOST_LAYERS):
        for magic, decompress in _DECOMPRESSORS.items():
            if source.head.startswith(magic):
                source = Source(source.name, decompress(source))
                break
    if source.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or source.head[257:262] == b"ustar":
        raise TraceError(f"{source.name} is an archive or a workbook; unpack it, or save it as CSV")
    return source
