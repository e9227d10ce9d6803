"""Bytes in a nameless file in memory, which the kernel can send to a socket without copying them."""

import mmap
import os
from typing import Self


class Pages(mmap.mmap):
    """They never change, and last as long as any view of them does."""

    descriptor: int

    @classmethod
    def holding(cls, content: memoryview) -> Self | None:
        """None where the system has no such files, or has none to spare."""
        try:
            with open(os.memfd_create("cellcache-block"), "wb") as file:
                file.write(content)
                file.flush()
                pages = cls(file.fileno(), len(content), access=mmap.ACCESS_READ)
                pages.descriptor = os.dup(file.fileno())
        except (AttributeError, OSError):
            return None
        return pages

    def __del__(self) -> None:
        if hasattr(self, "descriptor"):
            os.close(self.descriptor)
