"""What can be done to a service, and how it is written."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

from cellcache_loadgen.replay.errors import ReplayError

UNDO = {"kill": "restart", "pause": "resume", "partition": "rejoin", "restart": None}
"""Each kind of fault, and the act that ends it."""

_TIME = r"(\d+(?:\.\d+)?)(ms|s|m|h)?"
_FAULT = re.compile(rf"(\w+):([\w.-]+)@{_TIME}(?:\+{_TIME})?")
_SECONDS = {"ms": 0.001, "s": 1, None: 1, "m": 60, "h": 3600}


@dataclass(frozen=True)
class Fault:
    """Times are seconds from the first counted request."""

    kind: str
    service: str
    start: float
    end: float | None


class Services(Protocol):
    """Processes or containers."""

    @property
    def names(self) -> Collection[str]: ...

    def check(self, fault: Fault) -> None:
        """Refuse, before any load is sent, what cannot be done."""

    def act(self, act: str, service: str) -> None:
        """Do a key or a value of `UNDO`."""


def parse_fault(text: str) -> Fault:
    """Read `kill:cell-3@30s` or `pause:origin@1m+10s`."""
    match = _FAULT.fullmatch(text.strip())
    if match is None or match[1] not in UNDO:
        raise ReplayError(
            f"--fault {text!r} is not understood; write KIND:SERVICE@TIME or KIND:SERVICE@TIME+LENGTH,"
            f" as in pause:cell-3@30s+5s, with a kind from {', '.join(UNDO)}"
        )
    kind, service, number, unit, length, length_unit = match.groups()
    if length and UNDO[kind] is None:
        raise ReplayError(f"--fault {text}: a restart has no length; write kill:{service}@TIME+LENGTH")
    start = float(number) * _SECONDS[unit]
    return Fault(kind, service, start, start + float(length) * _SECONDS[length_unit] if length else None)
