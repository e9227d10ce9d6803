"""Refusals that have their own HTTP status."""

from starlette.responses import Response

from cellcache.errors import CellcacheError
from cellcache.planning import NoCell, OutOfRange
from cellcache_services.runtime.problems import problem


class Conflict(CellcacheError):
    """A request that the pool's present state forbids: 409."""


class Unavailable(CellcacheError):
    """A request that may succeed in a moment: 503."""


class PlanFailed(CellcacheError):
    """A replan that ended without a plan: 500."""


_STATUSES = {Conflict: 409, OutOfRange: 422, PlanFailed: 500, Unavailable: 503, NoCell: 503}


def refusal(error: CellcacheError) -> Response:
    status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 422)
    return problem(status, str(error), {"Retry-After": "1"} if status == 503 else None)
