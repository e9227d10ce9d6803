"""The error that stops a replay."""

from cellcache.errors import CellcacheError


class ReplayError(CellcacheError):
    """A replay that cannot begin or go on. A request that fails is only counted."""
