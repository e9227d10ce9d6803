"""What can go wrong in planning and routing."""

from cellcache.errors import CellcacheError


class PlanningError(CellcacheError, ValueError):
    """Input from which no plan can be made. The message names the field."""


class NoCell(CellcacheError):
    """No cell can take a request."""


class OutOfRange(NoCell):
    """No cell covers the user's position, and `Options.strict_range` is set."""
