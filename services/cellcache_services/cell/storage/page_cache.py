"""Open files and parts of them, and whether the kernel can send one without waiting for the disk."""

import ctypes
import errno
import mmap
import os
import struct
import sys

_libc = ctypes.PyDLL(None, use_errno=True)  # these calls never block, so they keep the GIL
_size, _address = ctypes.c_size_t, ctypes.c_void_p
_libc.mmap.restype = _address
_libc.mmap.argtypes = _address, _size, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
_libc.mincore.argtypes = _address, _size, ctypes.c_char_p
_libc.munmap.argtypes = _address, _size
_MAP_FAILED = _address(-1).value
_RESIDENT = bytes(range(1, 256, 2))  # `mincore` sets the lowest bit

READ_FLAGS = os.O_RDONLY | os.O_CLOEXEC
_OPENAT2, _AT_FDCWD, _RESOLVE_CACHED = 437, -100, 0x20
_OPEN_HOW = struct.pack("QQQ", READ_FLAGS | os.O_NONBLOCK, 0, _RESOLVE_CACHED)
_OPEN_HOW_SIZE = _size(len(_OPEN_HOW))
_has_openat2 = sys.platform == "linux"


class OpenFile:
    """A descriptor that stays open while any `Extent` refers to it, even if the file is deleted."""

    __slots__ = ("descriptor",)

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def __del__(self) -> None:
        os.close(self.descriptor)


class Extent:
    """A range of a file that is in the page cache. It slices like bytes, and is sent with `sendfile`."""

    __slots__ = ("file", "length", "offset")

    def __init__(self, file: OpenFile, offset: int, length: int) -> None:
        self.file = file
        self.offset = offset
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice) -> "Extent":
        start, stop, _ = part.indices(self.length)
        return Extent(self.file, self.offset + start, max(0, stop - start))

    def __bytes__(self) -> bytes:
        content = os.pread(self.file.descriptor, self.length, self.offset)
        if len(content) < self.length:
            raise OSError(errno.EIO, "the file has shrunk")
        return content


def open_cached(path: bytes) -> OpenFile | None:
    """Open a file, unless finding it needs the disk. Before Linux 5.12, and elsewhere, a plain `open`."""
    global _has_openat2
    if _has_openat2:
        descriptor = _libc.syscall(_OPENAT2, _AT_FDCWD, path, _OPEN_HOW, _OPEN_HOW_SIZE)
        if descriptor >= 0:
            return OpenFile(descriptor)
        _has_openat2 = ctypes.get_errno() not in (errno.ENOSYS, errno.EINVAL, errno.EPERM)
        if _has_openat2:
            return None
    try:
        return OpenFile(os.open(path, READ_FLAGS | os.O_NONBLOCK))
    except OSError:
        return None


def is_resident(file: OpenFile, size: int) -> bool:
    """Whether the first `size` bytes are all in the page cache."""
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.descriptor, 0)
    if address == _MAP_FAILED:
        return False
    pages = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    failed = _libc.mincore(address, size, pages)
    _libc.munmap(address, size)
    return not failed and not pages.raw.translate(None, _RESIDENT)
