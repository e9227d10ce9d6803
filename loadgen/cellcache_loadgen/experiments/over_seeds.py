"""Means and standard deviations over seeds, as chart series and table cells."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cellcache_loadgen.findings import Series


def series(name: str, x: Sequence[float], samples: ArrayLike, dashed: bool = False) -> Series:
    """`samples` has a row for each seed, and a column for each x."""
    rows = np.asarray(samples, dtype=float)
    return Series(name, list(x), rows.mean(axis=0).tolist(), _deviation(rows).tolist(), dashed)


def spread(samples: ArrayLike, scale: float = 1, unit: str = "", digits: int = 1) -> str:
    """As `41.2 ± 0.8%`."""
    values = scale * np.asarray(samples, dtype=float)
    return f"{values.mean():.{digits}f} ± {_deviation(values):.{digits}f}{unit}"


def percent(samples: ArrayLike) -> str:
    return spread(samples, 100, "%")


def _deviation(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.std(axis=0, ddof=min(1, len(rows) - 1)))[()]
