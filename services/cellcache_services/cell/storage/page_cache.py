"""Open files and parts of them, and whether the kernel can send one without waiting for the disk."""

import ctypes
import errno
import mmap
import os
import sys

_libc = ctypes.PyDLL(None, use_errno=True)  # these calls never block, so they keep the GIL
_size, _address = ctypes.c_size_t, ctypes.c_void_p
_libc.mmap.restype = _address
_libc.mmap.argtypes = _address, _size, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
_libc.mincore.argtypes = _address, _size, ctypes.c_char_p
_libc.munmap.argtypes = _address, _size
_MAP_FAILED = _address(-1).value
_RESIDENT = bytes(range(1, 256, 2))  # `mincore` sets the lowest bit

_CACHESTAT = 451  # Linux 6.5 and later, on every architecture
_WHOLE_FILE = bytes(16)
_cachestat = (ctypes.c_uint64 * 5)()
_has_cachestat = sys.platform == "linux"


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
        if not part.start and part.stop == self.length:
            return self
        start, stop, _ = part.indices(self.length)
        return Extent(self.file, self.offset + start, max(0, stop - start))

    def __bytes__(self) -> bytes:
        content = os.pread(self.file.descriptor, self.length, self.offset)
        if len(content) < self.length:
            raise OSError(errno.EIO, "the file has shrunk")
        return content


def is_resident(file: OpenFile, size: int) -> bool:
    """Whether a file of this size is all in the page cache."""
    global _has_cachestat
    if _has_cachestat:
        if not _libc.syscall(_CACHESTAT, file.descriptor, _WHOLE_FILE, _cachestat, 0):
            return bool(_cachestat[0] * mmap.PAGESIZE >= size) or _is_mapped_resident(file, size)
        _has_cachestat = False
    return _is_mapped_resident(file, size)


def _is_mapped_resident(file: OpenFile, size: int) -> bool:
    """Ten times as dear as `cachestat`, but it works everywhere, and sees through an overlay file system."""
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.descriptor, 0)
    if address == _MAP_FAILED:
        return False
    pages = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    failed = _libc.mincore(address, size, pages)
    _libc.munmap(address, size)
    return not failed and not pages.raw.translate(None, _RESIDENT)
