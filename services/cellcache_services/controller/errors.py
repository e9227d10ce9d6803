"""Refusals that have their own HTTP status."""

from cellcache.errors import CellcacheError
from cellcache.planning import NoCell, OutOfRange


class Conflict(CellcacheError):
    """A request that the pool's present state forbids: 409."""


class Unavailable(CellcacheError):
    """A request that may succeed in a moment: 503."""


class PlanFailed(CellcacheError):
    """A replan that ended without a plan: 500."""


_STATUSES = {Conflict: 409, OutOfRange: 422, PlanFailed: 500, Unavailable: 503, NoCell: 503}


def status_of(error: CellcacheError) -> int:
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 422)
