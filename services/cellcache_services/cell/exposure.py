"""How much of the recent demand for a home's blocks would outlive it."""

import time

from cellcache.placement import Ledger

_HALF_LIFE_SECONDS = 600


class Exposure:
    """Fades the ledger's totals by the clock, so that the figures of different cells add up."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._totals = (0, 0)
        self._recent = (0.0, 0.0)
        self._at = time.monotonic()

    def recent(self) -> tuple[float, float]:
        """The bytes asked for lately of unprotected blocks, and of protected ones."""
        now, (exposed, protected) = time.monotonic(), self._ledger.demand_bytes
        fade = 0.5 ** ((now - self._at) / _HALF_LIFE_SECONDS)
        self._recent = (
            self._recent[0] * fade + exposed - self._totals[0],
            self._recent[1] * fade + protected - self._totals[1],
        )
        self._totals, self._at = (exposed, protected), now
        return self._recent
