"""The root of cellcache's errors."""


class CellcacheError(Exception):
    """A fault that a user can act on. The message is one line: what was wrong, where, and what to do."""
