"""Chen, Yen, Lin and Wang: users of like taste share a cell, and like cells share their space."""

from collections.abc import Sequence

from cellcache.planning.groups import Grouping, Groups
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Draft, Plan, Site
from cellcache.planning.taste.audiences import Audiences, find_audiences

_LOYALTY = 0.5
"""Cells of one group stay together down to this part of the threshold, as regrouping moves their blocks."""


def plan(history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None) -> Draft:
    """Routed by `TasteSteering`."""
    audiences = find_audiences(history, sites, options, previous)
    if options.cooperate is False:
        return audiences.draft(options.rules("whole", "lfu"), Grouping(sites, 1).groups())
    return audiences.draft(options.rules("shared", "lfu"), group_cells(audiences, sites, options, previous))


def group_cells(
    audiences: Audiences, sites: Sequence[Site], options: Options, previous: Plan | None
) -> Groups:
    """Join cells that were split from one cluster, then those with like profiles, the most alike first."""
    grouping = Grouping(sites, options.group_size)
    before = {cell: group for group in (previous.groups if previous else ()) for cell in group}
    for (cell, other), likeness in audiences.likeness.items():
        if other in before.get(cell, ()) and likeness >= _LOYALTY * options.group_threshold:
            grouping.join(cell, other)
    for siblings in audiences.siblings:
        grouping.chain(siblings)
    alike = [pair for pair, likeness in audiences.likeness.items() if likeness >= options.group_threshold]
    grouping.grow(sorted(alike, key=lambda pair: -audiences.likeness[pair]))
    # A cell with no audience yet will get users at random, and so be like any other.
    grouping.chain(cell for cell in grouping.with_room() if cell not in audiences.profiles)
    with_room = grouping.with_room()
    grouping.grow(
        [(cell, other) for cell in with_room if cell not in audiences.profiles for other in with_room]
    )
    return grouping.groups()
