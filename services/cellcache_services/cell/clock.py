"""The time by which a cell dates what it stores, and orders what it hears.

Heads and placements carry times from cell to cell, and small boxes boot with wrong clocks. So a cell does not
use its machine's clock once it knows better: it counts on from the controller's time with a clock that never
jumps. While the controller is away it takes the time from its peers. Should times disagree all the same, one
that lies in the future is not believed: its object is revalidated, and it loses to any other.
"""

import logging
import time
from math import inf

log = logging.getLogger(__name__)

_TOLERANCE_SECONDS = 1
"""How far ahead of this clock a time may be and still be believed."""
_LEAST_STEP_SECONDS = 0.1
_NOTABLE_STEP_SECONDS = 2


class Clock:
    """Unix time. It starts from the machine's."""

    def __init__(self) -> None:
        self.is_set = False
        """Whether its time has come from the controller, directly or through a peer."""
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        return time.monotonic() + self._offset

    def set(self, told: float, round_trip: float = 0) -> None:
        """Follow a time that was read at some moment of the last `round_trip` seconds."""
        self._step_to(told, round_trip)
        self.is_set = True

    def hear_peer(self, told: float, is_set: bool, round_trip: float) -> None:
        """Of two clocks that nobody has set, the later wins: a box without a battery boots in the past."""
        if not self.is_set and (is_set or told > self.now()):
            self._step_to(told, round_trip)
            self.is_set = is_set

    def is_future(self, moment: float) -> bool:
        return moment > time.monotonic() + self._offset + _TOLERANCE_SECONDS

    def rank(self, moment: float) -> float:
        """A time, for comparing with another. One in the future comes first."""
        return -inf if self.is_future(moment) else moment

    def _step_to(self, told: float, round_trip: float) -> None:
        step = told + round_trip / 2 - self.now()
        if _LEAST_STEP_SECONDS + round_trip / 2 < abs(step) < inf:
            self._offset += step
            if abs(step) > _NOTABLE_STEP_SECONDS:
                log.warning("this cell's time was off by %+.0f s, and has been corrected", -step)
