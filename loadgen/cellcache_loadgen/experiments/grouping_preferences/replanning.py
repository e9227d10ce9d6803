"""How much a new plan moves when it starts from the previous one, and when it does not."""

from collections.abc import Iterable

import numpy as np

from cellcache.planning import Options, Plan, Site, make_plan
from cellcache_loadgen.experiments.grouping_preferences.trial import CELLS
from cellcache_loadgen.experiments.over_seeds import percent
from cellcache_loadgen.findings import Table
from cellcache_loadgen.traces import Trace

_CASES = [
    ("From the previous plan", CELLS, True),
    ("The same, a cell joins", CELLS + 1, True),
    ("Afresh", CELLS, False),
]


def replanning(trace: Trace, seeds: Iterable[int]) -> Table:
    history, tenth = trace.history(), len(trace) // 10
    early, late = history.take(slice(5 * tenth)), history.take(slice(tenth, 6 * tenth))
    sites = [Site(id=f"cell-{number + 1}", capacity=1) for number in range(CELLS + 1)]
    moves: dict[str, list[tuple[float, float]]] = {name: [] for name, _, _ in _CASES}
    for seed in seeds:
        before = make_plan("preference", early, sites[:CELLS], Options(seed=seed))
        for name, cells, continued in _CASES:
            after = make_plan(
                "preference", late, sites[:cells], before.options, before if continued else None
            )
            moves[name].append(_moved(before, after))
    return Table(
        "Replanning",
        ["New plan", "Users who change cell", "Cells whose group changes"],
        [[name, *map(percent, np.transpose(shares))] for name, shares in moves.items()],
        note="The whole catalogue. The history is half of the trace, and moves on by a tenth of it.",
    )


def _moved(before: Plan, after: Plan) -> tuple[float, float]:
    users = before.assignments.keys() & after.assignments.keys()
    return (
        sum(before.assignments[user].cell != after.assignments[user].cell for user in users) / len(users),
        sum(before.group_of(site.id) != after.group_of(site.id) for site in before.sites) / CELLS,
    )
