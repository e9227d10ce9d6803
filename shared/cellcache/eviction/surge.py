"""Notice that the audience has turned to other blocks: requests that come again suddenly miss."""

_LATELY = 16
"""Requests."""
_USUALLY = 32
"""Requests, for each block held."""
_FACTOR = 4
_MARGIN = 0.2
"""A share of the latest requests, so that chance makes no surge where repeats hardly ever miss."""


class Surge:
    """Two fading averages of the share of requests that miss a block which was asked for a moment ago.

    First requests do not count, so a scan is no surge.
    """

    def __init__(self) -> None:
        self._lately = self._usually = 0.0
        self._last = 0

    def repeat_missed(self, requests: int, held: int) -> bool:
        """Note that the last of so many `requests` was such a miss. Returns whether these are surging."""
        gap, self._last = requests - self._last, requests
        self._lately = _averaged(self._lately, gap, _LATELY)
        # A young cache has no long past, and to assume one without misses would make a surge of its filling.
        self._usually = _averaged(self._usually, gap, min(_USUALLY * held, requests))
        return self._lately > _FACTOR * self._usually + _MARGIN


def _averaged(share: float, gap: int, memory: int) -> float:
    """A share after `gap` more requests, of which only the last counts towards it."""
    return share * (1 - 1 / memory) ** gap + 1 / memory
