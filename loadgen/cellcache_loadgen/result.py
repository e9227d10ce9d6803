"""What a replay or a simulation measured."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["Result", "imbalance"]


@dataclass(frozen=True, kw_only=True)
class Result:
    """The three costs of serving the counted part of a trace. None stands for what could not be measured."""

    requests: int
    misses: int | None
    """Requests that needed content from the origin."""
    served_bytes: int
    origin_bytes: int | None
    peer_bytes: int | None
    errors: int = 0
    cell_bytes: Mapping[str, int] = field(default_factory=dict)
    """What each cell sent, to viewers and peers. Idle cells are listed with 0."""
    fetched: NDArray[np.int64] | None = field(default=None, compare=False, repr=False)
    """The origin bytes of each counted row, if a simulation was asked for them."""
    latency_ms: Mapping[str, float] | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the JSON object."""

    @property
    def hits(self) -> int | None:
        return None if self.misses is None else max(0, self.requests - self.errors - self.misses)

    @property
    def gdr(self) -> float | None:
        if self.misses is None:
            return None
        return min(1.0, self.misses / self.requests) if self.requests else 0.0

    @property
    def ldr(self) -> float | None:
        return None if self.gdr is None else 1 - self.gdr

    @property
    def load_imbalance(self) -> float:
        return imbalance(self.cell_bytes.values())

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        latency = {} if self.latency_ms is None else {"latency_ms": dict(self.latency_ms)}
        return {
            "requests": self.requests,
            "errors": self.errors,
            "hits": self.hits,
            "misses": self.misses,
            "gdr": self.gdr,
            "ldr": self.ldr,
            "served_bytes": self.served_bytes,
            "origin_bytes": self.origin_bytes,
            "peer_bytes": self.peer_bytes,
            "load_imbalance": self.load_imbalance,
            "cell_bytes": dict(self.cell_bytes),
            **latency,
            **self.details,
        }


def imbalance(loads: Iterable[int]) -> float:
    """The greatest load divided by the mean; 1 where there is none."""
    values = list(loads)
    total = sum(values)
    return max(values) * len(values) / total if total else 1.0
