"""Pieces as files, one each. Every function here blocks, and runs off the event loop."""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

from cellcache.placement import Role
from cellcache_services.cell.storage.pieces import (
    Content,
    Damaged,
    Manifest,
    Piece,
    read_manifest,
    read_piece,
)

T = TypeVar("T")

DISK_BLOCK = 4096
_ENDINGS = {Role.HOME: "home", Role.MEMBER: "member", Role.COPY: "copy"}
_ROLES = {ending: role for role, ending in _ENDINGS.items()}
_NAME = re.compile(r"([0-9a-f]{24})\.(home|member|copy)")
_UNFINISHED = "unfinished"

Slot = tuple[int, Role]
"""Names a piece within one cell."""


class Listed(NamedTuple):
    """A file found at start."""

    written: float
    slot: Slot
    size: int


class Disk:
    """A file appears by rename, whole. It is not synced: one that a power cut tears fails its digest."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = str(folder)

    def listing(self) -> Iterator[Listed]:
        with suppress(OSError):
            os.unlink(f"{self._folder}/{_UNFINISHED}")
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if (name := _NAME.fullmatch(entry.name)) and entry.is_file():
                    status = entry.stat()
                    yield Listed(status.st_mtime, (int(name[1], 16), _ROLES[name[2]]), status.st_size)

    def piece(self, slot: Slot) -> Piece:
        piece = self._read(slot, read_piece)
        _check_name(slot, piece.manifest)
        return piece

    def manifest(self, slot: Slot) -> Manifest:
        return _check_name(slot, self._read(slot, read_manifest))

    def write(self, slot: Slot, header: bytes, payload: Content) -> None:
        """Only one write may run at a time."""
        unfinished = f"{self._folder}/{_UNFINISHED}"
        try:
            with open(unfinished, "wb") as file:
                file.write(header)
                file.write(payload)
            os.replace(unfinished, self._path(slot))
        except OSError:
            with suppress(OSError):
                os.unlink(unfinished)
            raise

    def delete(self, slot: Slot) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path(slot))

    def _read(self, slot: Slot, read: Callable[[BinaryIO], T]) -> T:
        try:
            with open(self._path(slot), "rb", buffering=0) as file:
                return read(file)
        except OSError as fault:
            if fault.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):  # no fault of the file's
                raise
            raise Damaged(fault.strerror) from fault

    def _path(self, slot: Slot) -> str:
        return f"{self._folder}/{slot[0]:024x}.{_ENDINGS[slot[1]]}"


def footprint(size: int) -> int:
    """The disk that a file of this size takes."""
    return -(-size // DISK_BLOCK) * DISK_BLOCK


def _check_name(slot: Slot, manifest: Manifest) -> Manifest:
    if manifest.block != slot[0]:
        raise Damaged("it holds another block")
    return manifest
