"""Refusals that have their own HTTP status."""

from cellcache.errors import CellcacheError


class Conflict(CellcacheError):
    """A request that the pool's present state forbids: 409."""


class Unavailable(CellcacheError):
    """A request that may succeed in a moment: 503."""
