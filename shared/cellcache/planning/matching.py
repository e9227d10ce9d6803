"""Giving new roles to the cells that already hold their content."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from cellcache.planning.history import Floats, Indices


def match(overlap: Floats, kinds: Indices | None = None) -> Indices:
    """The cell for each role that keeps the most in place.

    `overlap[role, cell]` is how much of the role the cell has today; the matrix is square. Role i was made
    for cell i, and may go only to a cell of the same kind. Where nothing is gained, it stays with cell i.
    """
    gain = overlap / max(float(overlap.max(initial=0)), 1e-300) + 1e-9 * np.eye(len(overlap))
    if kinds is not None:
        gain[kinds[:, None] != kinds] = -np.inf
    return linear_sum_assignment(gain, maximize=True)[1]
