"""Pieces as files, one each, in 256 folders, and their rows in the index. All but `path` block."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from cellcache.placement import Role
from cellcache_services.cell.storage.index import NAME_BITS, Index, IndexDamaged, Slot
from cellcache_services.cell.storage.page_cache import Extent, OpenFile
from cellcache_services.cell.storage.pieces import (
    Damaged,
    Header,
    Manifest,
    OpenPiece,
    Piece,
    check_payload,
    read_header,
    write_piece,
)

DISK_BLOCK = 4096
_ENDINGS = (b"home", b"member", b"copy")
_NAME = re.compile(rb"([0-9a-f]{24})\.(home|member|copy)")

Stamp = tuple[int, int, int]
"""A file's inode, size and time of last change. While it stays the same, so do the file's bytes."""


class Checked(NamedTuple):
    """An open file that matched its digest."""

    header: Header
    piece: OpenPiece
    file: OpenFile
    stamp: Stamp

    @classmethod
    def of(cls, file: OpenFile, header: Header, length: int, stamp: Stamp) -> "Checked":
        return cls(header, OpenPiece(header.manifest, Extent(file, header.offset, length)), file, stamp)


class Disk:
    """A file appears by rename, whole. It is not synced: one that a power cut tears fails its digest."""

    def __init__(self, state: Path) -> None:
        self.index = Index(state / "index.sqlite")
        self._folder = os.fsencode(state / "pieces")
        self._unfinished = self._folder + b"/unfinished"

    def path(self, slot: Slot) -> bytes:
        name = slot[0] & NAME_BITS
        return b"%b/%02x/%024x.%b" % (self._folder, name >> 88, name, _ENDINGS[slot[1]])

    def check(self, slot: Slot) -> Checked:
        """Read a whole piece, which brings it into the page cache. Raises `Damaged` or `OSError`."""
        with _reading():
            opened = self._open(slot)
            stamp = stamp_of(opened.descriptor)
            with open(opened.descriptor, "rb", closefd=False) as file:
                header = read_header(file)
                with suppress(OSError):  # without the index, the file's own header is right but older
                    amended = self.index.header(slot)
                    if amended and amended.manifest.combines_with(header.manifest):
                        header = Header(amended.manifest, amended.digest, header.offset)
                _check_name(slot, header.manifest)
                return Checked.of(opened, header, check_payload(file, header), stamp)

    def write(self, slot: Slot, piece: Piece, charge: int) -> Checked:
        """Only one write may run at a time."""
        self.index.put([(slot, charge, piece.manifest)])
        try:
            with open(self._unfinished, "wb") as file:
                header = write_piece(file, piece)
            self._move(self._unfinished, slot)
        except OSError:
            with suppress(OSError):
                os.unlink(self._unfinished)
            raise
        return self._written(slot, header, piece)

    def amend(self, earlier: Slot, checked: Checked, slot: Slot, piece: Piece, charge: int) -> Checked:
        """Turn a stored piece into one whose payload begins with it, writing only what it gains."""
        path = self.path(earlier)
        if stamp_of(path) != checked.stamp:
            self.delete(earlier)
            return self.write(slot, piece, charge)
        if len(piece.payload) > (length := len(checked.piece.payload)):
            with open(path, "r+b") as file:
                file.seek(checked.header.offset + length)
                file.write(piece.payload[length:])
        header = Header(piece.manifest, xxh3_64_intdigest(piece.payload), checked.header.offset)
        self.index.put([(slot, charge, piece.manifest)], header)
        if slot != earlier:
            self._move(path, slot)
            self.index.delete(earlier)
        return self._written(slot, header, piece)

    def delete(self, slot: Slot) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.path(slot))
        self.index.delete(slot)

    def listing(self) -> Iterator[Slot]:
        """Every file, for a rebuild or a scrub. Those of format 1 lie in one folder, and are moved."""
        for slot, path in chain.from_iterable(
            _listed(folder)
            for folder in (*(b"%b/%02x" % (self._folder, n) for n in range(256)), self._folder)
        ):
            if path != self.path(slot):
                self._move(path, slot)
            yield slot

    def describe(self, slot: Slot) -> tuple[Slot, int, Manifest]:
        """A file's row for the index. Raises `Damaged` or `OSError`."""
        with _reading(), open(self.path(slot), "rb") as file:
            manifest = _check_name(slot, read_header(file).manifest)
            return (manifest.block, slot[1]), footprint(os.fstat(file.fileno()).st_size), manifest

    def remove_unfinished(self) -> None:
        with suppress(OSError):
            os.unlink(self._unfinished)

    def _written(self, slot: Slot, header: Header, piece: Piece) -> Checked:
        file = self._open(slot)
        return Checked.of(file, header, len(piece.payload), stamp_of(file.descriptor))

    def _open(self, slot: Slot) -> OpenFile:
        path = self.path(slot)
        for place in (path, self._folder + path[len(self._folder) + 3 :]):  # format 1's, until it is moved
            with suppress(FileNotFoundError):
                return _open(place)
        return _open(path)

    def _move(self, path: bytes, slot: Slot) -> None:
        target = self.path(slot)
        try:
            os.replace(path, target)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(path, target)


class Missing(Damaged):
    """A piece's file is not there."""


def footprint(size: int) -> int:
    """The disk that a file of this size takes."""
    return -(-size // DISK_BLOCK) * DISK_BLOCK


def stamp_of(file: int | bytes) -> Stamp:
    status = os.stat(file)
    return status.st_ino, status.st_size, status.st_ctime_ns


def _open(path: bytes) -> OpenFile:
    """Recording the access time could make a hit wait for the disk. Only an owner may turn it off."""
    try:
        return OpenFile(os.open(path, os.O_RDONLY | getattr(os, "O_NOATIME", 0)))
    except PermissionError:
        return OpenFile(os.open(path, os.O_RDONLY))


def _listed(folder: bytes) -> Iterator[tuple[Slot, bytes]]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if (name := _NAME.fullmatch(entry.name)) and entry.is_file():
                yield (int(name[1], 16), Role(_ENDINGS.index(name[2]))), entry.path


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise Missing("its file is gone") from None
    except OSError as fault:
        if fault.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM) or isinstance(fault, IndexDamaged):
            raise  # no fault of the file's
        raise Damaged(fault.strerror) from fault


def _check_name(slot: Slot, manifest: Manifest) -> Manifest:
    if (manifest.block ^ slot[0]) & NAME_BITS:
        raise Damaged("it holds another block")
    return manifest
