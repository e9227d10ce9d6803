"""Turns requests and reports of presence into sightings: who stood in which cell in each slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy import spatial

from cellcache.planning.context.crowd import Floats, Ints, Sightings, spans
from cellcache.planning.coverage import FAR
from cellcache.planning.history import UNKNOWN, History
from cellcache.planning.lottery import fair_shares
from cellcache.planning.options import Options
from cellcache.planning.plan import Plan, Site

MOST_STAYS = 1_000_000
"""Sightings made from long stays. Past it, only the last slots of each stay are learned from."""
_OLDEST_SLOT = 1 << 30


class CellNames:
    """Numbers the cells. A trace may name others, as `north` or `17`: those are dealt among the cells."""

    def __init__(self, history: History, sites: Sequence[Site], previous: Plan | None) -> None:
        self.numbers = {site.id: number for number, site in enumerate(sites)}
        named = {report.cell for report in history.surroundings.presence if report.cell}
        if history.cell is not None:
            named |= {history.cells[cell] for cell in np.unique(history.cell).tolist() if cell != UNKNOWN}
        before = previous.state.get("aliases", {}) if previous else {}
        strangers = sorted(named - self.numbers.keys())
        self.aliases = {name: before[name] for name in strangers if before.get(name) in self.numbers}
        taken = named | set(self.aliases.values())
        turns = cycle(sorted(self.numbers, key=taken.__contains__))
        self.aliases |= {name: next(turns) for name in strangers if name not in self.aliases}
        self.numbers |= {name: self.numbers[cell] for name, cell in self.aliases.items()}

    def number(self, name: str | None) -> int:
        return self.numbers.get(name or "", UNKNOWN)


def request_cells(history: History, sites: Sequence[Site], names: CellNames) -> Ints:
    """Where each request was made: in the cell that it names, else the nearest to its position."""
    cells = np.full(len(history), UNKNOWN)
    placed = [number for number, site in enumerate(sites) if site.position]
    if history.position is not None and placed:
        known = ~np.isnan(history.position).any(axis=1)
        tree = spatial.KDTree(np.array([sites[number].position for number in placed]).clip(-FAR, FAR))
        cells[known] = np.array(placed)[tree.query(history.position[known].clip(-FAR, FAR))[1]]
    if history.cell is not None:
        named = np.array([*map(names.number, history.cells), UNKNOWN])[history.cell]
        cells = np.where(named == UNKNOWN, cells, named)
    return cells


@dataclass(frozen=True)
class Whereabouts:
    """Slots are counted back from the latest news, so the last slot is a full one."""

    sightings: Sightings
    asker: Ints
    """The sighting that each request came from."""
    latest: Ints
    """Each user's last sighting, or -1."""
    gone: Ints
    """Users whose last news is that they have left."""


def locate(
    history: History,
    users: Mapping[str, int],
    cells: Ints,
    names: CellNames,
    fallback: Ints,
    options: Options,
) -> Whereabouts:
    """`cells` are the requests', where known. `fallback` is a cell for each user who was never placed."""
    reports = sorted(
        (users[report.user], report.time, order, names.number(report.cell))
        for order, report in enumerate(history.surroundings.presence)
        if report.user in users
    )
    who, since, _, where = np.array(reports, dtype=float).reshape(-1, 4).T
    who, where = who.astype(np.int64), where.astype(np.int64)
    now = max(history.time[-1], since.max(initial=-np.inf))

    def slot_of(time: Floats) -> Ints:
        return _OLDEST_SLOT - ((now - time) // options.slot_seconds).clip(0, _OLDEST_SLOT).astype(np.int64)

    until = np.minimum(since + options.presence_seconds, now)
    followed = np.flatnonzero(who[:-1] == who[1:])
    until[followed] = np.minimum(until[followed], since[followed + 1])
    lengths = np.minimum(slot_of(until) - slot_of(since) + 1, 1 + MOST_STAYS // max(len(who), 1))
    lengths[where == UNKNOWN] = 0

    request_slot, asking = slot_of(history.time.astype(float)), history.user.astype(np.int64)
    slot = np.concatenate([request_slot, spans(slot_of(until) - lengths + 1, lengths)])
    user = np.concatenate([asking, np.repeat(who, lengths)])
    cell = np.concatenate([cells, np.repeat(where, lengths)])
    time = np.concatenate([history.time, np.repeat(since, lengths)])

    # In a slot the latest news that names a cell wins.
    order = np.lexsort((time, cell != UNKNOWN, user, slot))
    keys = (slot << 32 | user)[order]
    order = order[np.append(keys[:-1] != keys[1:], True)]
    slot, user, cell = slot[order], user[order], cell[order]

    standing, latest = fallback.copy(), np.full(len(users), -1)
    standing[user[cell != UNKNOWN]] = cell[cell != UNKNOWN]  # of several, the last is kept
    latest[user] = np.arange(len(user))
    sightings = Sightings(slot, user, np.where(cell == UNKNOWN, standing[user], cell))

    last_asked = np.full(len(users), -np.inf)
    last_asked[asking] = history.time
    final = np.setdiff1d(np.arange(len(who)), followed)
    gone = who[final[(where[final] == UNKNOWN) & (since[final] >= last_asked[who[final]])]]
    return Whereabouts(sightings, sightings.find(request_slot, asking), latest, gone)


def seat_by_type(types: Ints, requests: Ints, sites: Sequence[Site], earlier: Ints) -> Ints:
    """A cell for users who stand nowhere known: the one they had, else beside their type, in even loads."""
    order = np.argsort(types, kind="stable")
    middle = (np.cumsum(requests[order]) - requests[order] / 2) / requests.sum()
    seats = np.empty(len(types), dtype=np.int64)
    seats[order] = np.searchsorted(np.cumsum(fair_shares(sites))[:-1], middle)
    return np.where(earlier == UNKNOWN, seats, earlier)
