"""What a path names: a file of the media folder, or a synthetic object."""

import asyncio
import errno
import mimetypes
import os
import stat
from email.utils import formatdate
from pathlib import Path, PurePosixPath
from typing import Protocol
from urllib.parse import unquote

import xxhash

from cellcache import synthetic

_PLAYLIST_TYPES = {
    ".m3u": "application/vnd.apple.mpegurl",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".mpd": "application/dash+xml",
}
# The system's table lacks some of these, and takes `.ts` for a translation file.
_MEDIA_TYPES = _PLAYLIST_TYPES | {
    ".aac": "audio/aac",
    ".cmfa": "audio/mp4",
    ".cmfv": "video/mp4",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mp4": "video/mp4",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".webm": "video/webm",
}
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO)


class ObjectChanged(Exception):
    """A file was written to while it was being sent."""


class Object(Protocol):
    """One version of an object, open for reading."""

    size: int
    headers: dict[str, str]

    async def read(self, start: int, stop: int) -> bytes: ...

    def close(self) -> None: ...


class SyntheticObject:
    """An object that never changes."""

    def __init__(self, name: str, size: int) -> None:
        self._name = name
        self.size = size
        self.headers = {
            "content-type": "application/octet-stream",
            "cache-control": "public, max-age=31536000, immutable",
            "etag": _tag(synthetic.path_for(name, size)),
            "last-modified": "Wed, 01 Jan 2020 00:00:00 GMT",
        }

    async def read(self, start: int, stop: int) -> bytes:
        return synthetic.content(self._name, self.size, start, stop)

    def close(self) -> None:
        pass


class MediaFile:
    """An open file. Replacing it on disk does not disturb a response; writing into it ends one."""

    def __init__(self, descriptor: int, name: str, max_age: int) -> None:
        self._descriptor = descriptor
        status = os.fstat(descriptor)
        self._modified = status.st_mtime_ns
        self.size = status.st_size
        suffix = PurePosixPath(name).suffix.lower()
        media_type = _MEDIA_TYPES.get(suffix) or mimetypes.guess_type(f"x{suffix}")[0]
        # Any playlist may be live, and a frozen one stalls every player.
        lifetime = min(1, max_age) if suffix in _PLAYLIST_TYPES else max_age
        self.headers = {
            "content-type": media_type or "application/octet-stream",
            "cache-control": f"public, max-age={lifetime}",
            "etag": _tag(f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"),
            "last-modified": formatdate(status.st_mtime, usegmt=True),
        }

    async def read(self, start: int, stop: int) -> bytes:
        data = await asyncio.to_thread(os.pread, self._descriptor, stop - start, start)
        if len(data) != stop - start or os.fstat(self._descriptor).st_mtime_ns != self._modified:
            raise ObjectChanged
        return data

    def close(self) -> None:
        os.close(self._descriptor)


class Objects:
    """All that the origin serves."""

    def __init__(self, media: Path | None, max_age: int) -> None:
        self._media = media
        self._max_age = max_age

    def open(self, quoted_path: str) -> Object | None:
        """The object at a path, which the caller must close; None if there is none."""
        if named := synthetic.parse(quoted_path):
            return SyntheticObject(*named)
        if self._media is None:
            return None
        path = unquote(quoted_path, errors="surrogateescape")
        descriptor = _open_inside(self._media, path)
        return None if descriptor is None else MediaFile(descriptor, path, self._max_age)


def _open_inside(folder: Path, path: str) -> int | None:
    """Open a regular file that is not hidden, and that lies in the folder once links are followed."""
    parts = [part for part in path.split("/") if part]
    if "\0" in path or any(part.startswith(".") for part in parts):
        return None
    try:
        file = Path(os.path.realpath(folder.joinpath(*parts), strict=True))
        if not file.is_relative_to(folder.resolve()):
            return None
        # Opening a named pipe would wait for a writer.
        descriptor = os.open(file, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError as error:
        if error.errno in _OUT_OF_RESOURCES:
            raise
        return None
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        return descriptor
    os.close(descriptor)
    return None


def _tag(identity: str) -> str:
    return f'"{xxhash.xxh3_64_hexdigest(identity.encode())}"'
