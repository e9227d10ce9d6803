"""What can go wrong in a download."""

from cellcache.errors import CellcacheError


class DownloadError(CellcacheError):
    """An object, or a part of it, that could not be had."""


class Refused(DownloadError):
    """A server answered, but with an error."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status
