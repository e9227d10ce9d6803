"""Which cells cover a position, at a cost that does not grow with the number of cells."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from math import dist, inf
from statistics import median

import numpy as np

from cellcache.messages import Position
from cellcache.planning.plan import Site

FAR = 1e100
"""Metres. Positions are clipped to this for a k-d tree, which squares its distances."""
_MAX_SQUARES = 16
"""A range of more squares than this, such as a macro cell's, is checked for every position instead."""

_Disc = tuple[Position, float, str]


class Coverage:
    """A grid whose squares list the cells that reach into them."""

    def __init__(self, sites: Sequence[Site]) -> None:
        discs = [(site.position, site.range or inf, site.id) for site in sites if site.position]
        self._placed = [cell for _, _, cell in discs]
        self._centres = np.array([centre for centre, _, _ in discs])
        self._unplaced = [site.id for site in sites if not site.position]
        self._side = max(1.0, median([radius for _, radius, _ in discs if radius < inf] or [1.0]))
        self._wide: list[_Disc] = []
        self._squares: dict[tuple[float, float], list[_Disc]] = defaultdict(list)
        for disc in discs:
            centre, radius, _ = disc
            if radius > _MAX_SQUARES * self._side:
                self._wide.append(disc)
                continue
            span = range(-1 - int(radius // self._side), 2 + int(radius // self._side))
            column, row = self._square(centre)
            for square in {(column + east, row + north) for east, north in product(span, span)}:
                self._squares[square].append(disc)

    def __bool__(self) -> bool:
        """Whether any cell has a position."""
        return bool(self._placed)

    def covering(self, position: Position) -> list[str]:
        """The cells in range, nearest first, then those that have no position."""
        near = [
            (distance, cell)
            for centre, radius, cell in (*self._squares.get(self._square(position), ()), *self._wide)
            if (distance := dist(position, centre)) <= radius
        ]
        return [cell for _, cell in sorted(near)] + self._unplaced

    def nearest(self, position: Position) -> str:
        """The closest cell that has a position, in range or not."""
        return self._placed[int(np.hypot(*(self._centres - position).T).argmin())]

    def _square(self, position: Position) -> tuple[float, float]:
        return position[0] // self._side, position[1] // self._side
