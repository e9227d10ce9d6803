"""Drawing cells at random, in proportion to their capacity."""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from random import Random

from cellcache.planning.plan import Site


def fair_shares(sites: Sequence[Site]) -> list[float]:
    """The part of all requests that each cell should get. Cells that all have no space share evenly."""
    weights = [max(site.capacity, 1) for site in sites]
    total = sum(weights)
    return [weight / total for weight in weights]


class Lottery:
    """Draws among a fixed set of cells."""

    def __init__(self, sites: Sequence[Site], random: Random) -> None:
        self._shares = {site.id: share for site, share in zip(sites, fair_shares(sites), strict=True)}
        self._cells = list(self._shares)
        self._bounds = list(accumulate(self._shares.values()))[:-1]
        self._even = len(set(self._shares.values())) == 1
        self._random = random

    def draw(self, among: Sequence[str] | None = None) -> str:
        if among is None:
            if self._even:
                return self._cells[int(self._random.random() * len(self._cells))]
            return self._cells[bisect(self._bounds, self._random.random())]
        return self._random.choices(among, [self._shares[cell] for cell in among])[0]
