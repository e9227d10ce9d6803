"""Splitting heavy clusters and merging light ones until every cell has its share of the requests."""

import heapq

import numpy as np

from cellcache.planning.history import UNKNOWN, Floats, Indices

SLACK = 0.15
"""What all cells together may carry above their targets, as a part of the smallest target.

It spares a cluster from being split for a few requests, and keeps every cell this close to its target.
"""
_ROUNDING = 1e-6


def split_and_merge(loads: Floats, targets: Floats, held: Floats | None = None) -> Floats:
    """How much of each cluster's load each cell takes: a row a cluster, a column a cell.

    `targets` sum to the same as `loads`. What is `held` today stays where it is, as far as it fits.
    """
    slack = SLACK * targets.min()
    quotas = np.zeros((len(loads), len(targets))) if held is None else _trim(held, targets, slack)
    room = targets - quotas.sum(axis=0)
    slack += room[room < 0].sum()
    unplaced = loads - quotas.sum(axis=1)

    def place(cluster: int, cell: int, last_resort: bool = False) -> None:
        """Give the cell all that is left of the cluster if the slack allows, else what it has room for."""
        nonlocal slack
        free = max(0.0, room[cell])
        whole = last_resort or unplaced[cluster] - free <= slack
        part = unplaced[cluster] if whole else min(free, unplaced[cluster])
        slack -= max(0.0, part - free)
        quotas[cluster, cell] += part
        unplaced[cluster] -= part
        room[cell] -= part

    # A cluster first grows in the cells that it leads, so that new users join their like.
    for cell in np.argsort(-room, kind="stable").tolist():
        if quotas[:, cell].any():
            place(int(quotas[:, cell].argmax()), cell)
    for cluster in np.argsort(-unplaced, kind="stable").tolist():
        while unplaced[cluster] > _ROUNDING:
            place(cluster, int(room.argmax()), last_resort=room.max() <= _ROUNDING)
    return quotas


def _trim(held: Floats, targets: Floats, slack: float) -> Floats:
    """Bring overloaded cells down to their targets. Each sheds its smallest clusters first."""
    if np.maximum(held.sum(axis=0) - targets, 0).sum() <= slack:
        return held.copy()
    order = np.argsort(-held, axis=0, kind="stable")
    filled = np.minimum(np.take_along_axis(held, order, axis=0).cumsum(axis=0), targets)
    kept = np.empty_like(held)
    np.put_along_axis(kept, order, np.diff(filled, axis=0, prepend=0), axis=0)
    return kept


def fill_quotas(quotas: Floats, labels: Indices, loads: Floats, held: Indices) -> Indices:
    """A cell for each user, so that each cluster meets its quotas. Users stay where `held` if they fit."""
    cells = np.full(len(labels), UNKNOWN)
    room, largest = quotas.tolist(), quotas.max(axis=1).tolist()
    heaviest = np.argsort(-loads, kind="stable")
    users = list(zip(heaviest.tolist(), labels[heaviest].tolist(), loads[heaviest].tolist(), strict=True))
    for (user, cluster, load), cell in zip(users, held[heaviest].tolist(), strict=True):
        if cell != UNKNOWN and room[cluster][cell] >= min(load, largest[cluster]) / 2:
            cells[user] = cell
            room[cluster][cell] -= load
    roomiest = [
        sorted((-room[cluster][cell], cell) for cell in np.flatnonzero(row).tolist())
        for cluster, row in enumerate(quotas)
    ]
    for (user, cluster, load), placed in zip(users, (cells[heaviest] != UNKNOWN).tolist(), strict=True):
        if not placed:
            lack, cells[user] = roomiest[cluster][0]
            heapq.heapreplace(roomiest[cluster], (lack + load, int(cells[user])))
    return cells
