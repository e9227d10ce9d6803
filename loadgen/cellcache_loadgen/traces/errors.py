"""The error that every step of reading a trace raises."""

from cellcache.errors import CellcacheError


class TraceError(CellcacheError):
    """A trace that cannot be read, or not without guessing."""
