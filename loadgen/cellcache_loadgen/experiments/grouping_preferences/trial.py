"""One plan, played on caches of each size: the paper's test, with the simulator's cells."""

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np

from cellcache.coding import share_ids, symbols_for
from cellcache.planning import Options, Plan, Router, Site, make_plan
from cellcache.planning.history import Indices
from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.simulation.cells import Cells
from cellcache_loadgen.traces import DEFAULT_OBJECT_SIZE, Trace

CELLS = 9
SIZES = (1, 2, 3)
"""Videos a cell."""


class Variant(NamedTuple):
    """A way to run the cells."""

    strategy: str
    options: Options = Options()
    free_redundancy: bool = False
    """Count no space for redundancy, as the paper does."""


class Outcome(NamedTuple):
    """Of the second week."""

    gdr: float
    peer_share: float
    """Bytes between cells for each byte served."""
    load_imbalance: float


@dataclass(frozen=True)
class Trial:
    """What one variant did with one seed."""

    plan: Plan
    all_users: dict[int, Outcome]
    """By videos a cell."""
    trained_users: dict[int, Outcome]
    """With the requests of new users left out."""


def run_trial(training: Trace, counted: Trace, variant: Variant, seed: int) -> Trial:
    keys = training.keys()
    sites = [Site(id=f"cell-{number + 1}", capacity=DEFAULT_OBJECT_SIZE) for number in range(CELLS)]
    options = variant.options.model_copy(update={"seed": seed})
    plan = make_plan(variant.strategy, training.history(keys=keys), sites, options)

    def outcomes(week: Trace) -> dict[int, Outcome]:
        router = Router(plan)
        warm_up, test = (_route(router, part, keys) for part in (training, week))
        results = {}
        for videos in SIZES:
            sized = _with_room(plan, videos, variant.free_redundancy)
            cells = Cells(sized, Catalogue(keys, [DEFAULT_OBJECT_SIZE] * len(keys)))
            cells.serve(*warm_up)
            cells.reset_counters()
            cells.serve(*test)
            sent = np.array(list(cells.sent().values()))
            results[videos] = Outcome(
                cells.misses / cells.requests, sent.sum() / cells.served_bytes - 1, sent.max() / sent.mean()
            )
        return results

    return Trial(plan, outcomes(counted), outcomes(counted.take(np.isin(counted.user, training.user))))


def only_asked(trace: Trace, top: int) -> tuple[Trace, Trace]:
    """The two halves of a trace, cut to its top objects and with no other object listed."""
    halves = trace.split(0.5, top)
    kept = np.unique(halves[0].object)
    names = [trace.objects[number] for number in kept]
    training, counted = (
        replace(half, object=np.searchsorted(kept, half.object).astype(np.int32), objects=names, sizes=None)
        for half in halves
    )
    return training, counted


def _route(router: Router, rows: Trace, keys: list[str]) -> tuple[Indices, list[str]]:
    users = (rows.users[user] for user in rows.user.tolist())
    return rows.object, router.route_all(users, [keys[number] for number in rows.object.tolist()])


def _with_room(plan: Plan, videos: int, free_redundancy: bool) -> Plan:
    """Where redundancy is free, a cell in a group gets the extra space that it takes."""
    symbols, sites = symbols_for(DEFAULT_OBJECT_SIZE), []
    for site in plan.sites:
        members, capacity = len(plan.group_of(site.id)), videos * DEFAULT_OBJECT_SIZE
        if free_redundancy and members > 1:
            packets = sum(map(len, share_ids(symbols, members, plan.rules.redundancy)))
            capacity = ceil(capacity * packets / symbols)
        sites.append(site.model_copy(update={"capacity": capacity}))
    return plan.model_copy(update={"sites": tuple(sites)})
