"""A plan as the controller issues and stores it: with its date, and with what only live cells need."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Literal, NamedTuple

from pydantic import BaseModel

from cellcache.http.keys import title_of
from cellcache.planning import History, Plan

MAX_PLANNED_PRELOADS = 10_000
"""Objects in one cell's charter."""
FORMER_SECONDS = 24 * 3600
"""How long cells go on looking for blocks in the group they were in before."""

Cells = tuple[str, ...]


class Former(NamedTuple):
    """A group of an earlier plan, where blocks may still lie."""

    group: Cells
    cells: Cells
    """Those who are told of it."""
    until: float


class IssuedPlan(BaseModel):
    format: Literal[1] = 1
    plan: Plan
    made: float
    seconds: float
    """How long it took to make."""
    former: list[Former] = []
    preloads: dict[str, list[str]] = {}
    """The plan's, with each title replaced by its objects."""


def former_groups(plan: Plan, previous: IssuedPlan, holding: Collection[str], now: float) -> list[Former]:
    """For each cell, the group that it last left, or that its new peers did. `holding` cells have blocks."""
    new = {cell: group for group in plan.groups for cell in group}
    left = {cell: (one.group, one.until) for one in previous.former if one.until > now for cell in one.cells}
    placed = {site.id for site in previous.plan.sites}
    for group in previous.plan.groups:
        if set(group) != set(new.get(group[0], ())) and any(cell in holding for cell in group):
            left |= dict.fromkeys(group, (group, now + FORMER_SECONDS))
    for group in plan.groups:
        for usual, _ in Counter(left[cell] for cell in group if cell in left).most_common(1):
            left |= {cell: usual for cell in group if cell not in placed}
    told = defaultdict(list)
    for cell, entry in left.items():
        told[entry].append(cell)
    return [Former(group, tuple(cells), until) for (group, until), cells in told.items()]


def expand_preloads(plan: Plan, history: History) -> dict[str, list[str]]:
    """What each cell should fetch: a stream's title stands for those of its objects that were asked for."""
    if not plan.preloads:
        return {}
    objects = defaultdict(list)
    for key in history.objects:
        objects[title_of(key)].append(key)
    objects |= {key: [key] for key in history.objects}  # a key stands for itself, even if spelt like a title
    expanded = {}
    for cell, titles in plan.preloads.items():
        keys = dict.fromkeys(key for title in titles for key in objects.get(title, (title,)))
        expanded[cell] = [key for key in keys if key.startswith("/")][:MAX_PLANNED_PRELOADS]
    return expanded
