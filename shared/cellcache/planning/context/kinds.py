"""Gives every user a type: the operator's, else the one on their requests, else their taste cluster."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellcache.planning.context.crowd import Floats, Ints
from cellcache.planning.earlier import earlier_clusters
from cellcache.planning.history import UNKNOWN, History
from cellcache.planning.options import Options
from cellcache.planning.plan import Plan
from cellcache.planning.taste.clusters import cluster_users
from cellcache.planning.titles import by_title

STAND_IN = "\0"
"""Begins the name of the user who stands in for a cell's nameless requests, and is a type alone."""
MOST_TYPES = 2048
"""P has a row for each type and cell. Users of rarer types are clustered, like those who have none."""


@dataclass(frozen=True)
class Kinds:
    """The given types come first, in ascending order, and then the clusters."""

    of_user: Ints
    numbers: Floats
    """What equation 5 averages: a type's own number if all are numbers, or else its rank."""
    names: list[str]
    """Of the given types."""


def find_kinds(history: History, users: Sequence[str], options: Options, previous: Plan | None) -> Kinds:
    """`users` are the history's, and then those who have made no request."""
    given = _given(history, users)
    names = sorted((name for name, _ in Counter(filter(None, given)).most_common(MOST_TYPES)), key=_natural)
    numbers = np.array([_number(name) for name in names])
    if np.isfinite(numbers).all():
        names, numbers = [names[i] for i in np.argsort(numbers, kind="stable")], np.sort(numbers)
    else:
        numbers = np.arange(len(names), dtype=float)
    index = {name: number for number, name in enumerate(names)}
    of_user = np.array([index.get(name or "", UNKNOWN) for name in given], dtype=np.int64)

    untyped = of_user == UNKNOWN
    if untyped.any():
        clusters = np.full(len(users), UNKNOWN)
        if untyped[: len(history.users)].any():
            earlier = earlier_clusters(history.users, previous)
            clusters[: len(history.users)] = cluster_users(by_title(history), options, earlier).labels
        stand_ins = np.flatnonzero([user.startswith(STAND_IN) for user in users])
        clusters[stand_ins] = clusters.max() + 1 + np.arange(len(stand_ins))
        used, cluster = np.unique(clusters[untyped], return_inverse=True)
        of_user[untyped] = len(names) + cluster
        numbers = np.concatenate([numbers, numbers.max(initial=-1) + 1 + np.arange(len(used))])
    return Kinds(of_user, numbers, names)


def _given(history: History, users: Sequence[str]) -> list[str | None]:
    latest = np.full(len(users), UNKNOWN)
    if history.type is not None:
        typed = history.type != UNKNOWN
        latest[history.user[typed]] = history.type[typed]  # of several, the last is kept
    on_requests = [*history.types, None]
    return [
        history.surroundings.types.get(user) or on_requests[kind]
        for user, kind in zip(users, latest.tolist(), strict=True)
    ]


def _natural(name: str) -> list[tuple[int, str]]:
    """Sorts `type-2` before `type-10`."""
    return [(len(part), part) if part.isdigit() else (0, part) for part in re.split(r"(\d+)", name)]


def _number(name: str) -> float:
    try:
        return float(name) if abs(float(name)) < 1e15 else math.nan
    except ValueError:
        return math.nan
