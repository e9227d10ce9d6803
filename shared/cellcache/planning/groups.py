"""Putting cells into groups that change little from plan to plan."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from cellcache.planning.plan import Plan, Site

Groups = tuple[tuple[str, ...], ...]


class Grouping:
    """Groups of at most `size` cells, which start as single cells and only ever merge."""

    def __init__(self, sites: Sequence[Site], size: int) -> None:
        self._size = size
        self._group: dict[str, tuple[str, ...]] = {site.id: (site.id,) for site in sites}

    def join(self, cell: str, other: str) -> bool:
        """Merge the groups of two cells. False if they are one already, or too large."""
        first, second = self._group[cell], self._group[other]
        if first is second or len(first) + len(second) > self._size:
            return False
        merged = tuple(sorted(first + second))
        self._group.update(dict.fromkeys(merged, merged))
        return True

    def chain(self, cells: Iterable[str]) -> None:
        """Join each of these cells to the one before. A cell that has gone is skipped."""
        for cell, following in pairwise(cell for cell in cells if cell in self._group):
            self.join(cell, following)

    def grow(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Join these pairs, best first, filling each group before starting the next."""
        ranks = defaultdict(list)
        for rank, (cell, other) in enumerate(pairs):
            ranks[cell].append(rank)
            ranks[other].append(rank)
        for pair in pairs:
            waiting = [pair]
            while any(self.join(*candidate) for candidate in waiting):
                members = self._group[pair[0]]
                waiting = [pairs[rank] for rank in sorted(rank for cell in members for rank in ranks[cell])]

    def with_room(self) -> list[str]:
        """The cells whose groups could take another."""
        return [cell for group in self.groups() if len(group) < self._size for cell in group]

    def groups(self) -> Groups:
        return tuple(sorted(set(self._group.values())))


def form_groups(sites: Sequence[Site], size: int, previous: Plan | None = None) -> Groups:
    """Groups of `size` and one of the rest. Earlier groups stay together, and new cells fill their gaps."""
    grouping = Grouping(sites, size)
    for group in previous.groups if previous else ():
        grouping.chain(group)
    grouping.chain(grouping.with_room())
    return grouping.groups()


def one_pool(sites: Sequence[Site]) -> Groups:
    """All cells in one group."""
    return (tuple(site.id for site in sites),) if sites else ()
