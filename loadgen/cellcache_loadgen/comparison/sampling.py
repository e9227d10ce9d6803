"""A miniature of a large log, so that a sweep costs about the same however long the log is.

A share of the objects is kept, with all their requests, and every cache is shrunk by the same share. Each
kept object then meets the competition for space that it would meet in the whole log (Waldspurger et al.,
"Cache Modeling and Optimization using Miniature Simulations"). Two things keep the error small:

- Objects are lined up by popularity and size, and taken at even steps, so the sample has some of each kind.
- Where titles are few and long, parts of them are drawn (see `lots`), so the sample is no lottery.
"""

from dataclasses import dataclass, replace

import numpy as np

from cellcache_loadgen.comparison.blocks import Floats, Integers, blocks_in, blocks_touched
from cellcache_loadgen.comparison.lots import Draw, divide, renumbered
from cellcache_loadgen.simulation import Capacity, Scenario, ScenarioError
from cellcache_loadgen.traces import Trace

BUDGET = 250_000
"""Reads of a block in one simulation."""
_OVERRUN = 1.2
_SURE_HIT = 0.02
"""A block that gets this share of all reads stays in any cache."""
_FILLING_READS = 3
_LEAST_READS = 8
"""No block is thinned to fewer."""
_AMPLE_LOTS = 1000
"""Lots are made shorter until the sample has so many."""
_FEWEST_LOTS = 300


@dataclass(frozen=True)
class Sample:
    """The rows to simulate, and where each comes from."""

    trace: Trace
    share: float
    rows: Integers
    """Of the whole trace."""
    thinning: Floats
    """For each row, how many requests it stands for: above 1 for an object too popular to replay in full."""
    runs: Integers
    """For each row, a number that it shares with the rows that were drawn together with it."""
    popularity: Integers
    """For each object of the whole trace, the binary logarithm of how often its blocks are read."""
    warm_up_rows: int

    @property
    def is_whole(self) -> bool:
        return self.share == 1 and not (self.thinning > 1).any()

    def shrink(self, scenario: Scenario) -> Scenario:
        """The scenario for the miniature."""
        capacity = Capacity(max(1, round(scenario.capacity.amount * self.share)), scenario.capacity.objects)
        room = {"capacity": capacity.in_bytes(scenario.object_size)}
        return replace(
            scenario,
            capacity=capacity,
            sites=[site.model_copy(update=room) for site in scenario.sites],
            train=(self.warm_up_rows + 0.5) / len(self.trace),
            top=None,
        )


def draw(trace: Trace, warm_up_rows: int, scenario: Scenario, share: float | None = None) -> Sample:
    """Sample a share of the objects; by default as many as `BUDGET` allows, which is all of a small log."""
    sizes = trace.object_sizes(scenario.object_size)
    reads = _reads_by_object(trace, scenario.object_size)
    blocks = np.minimum(blocks_in(sizes), reads)
    heat = reads / np.maximum(1, blocks)
    popularity = _octave(heat)
    bounded = share is None
    share = min(1.0, BUDGET / reads.sum()) if share is None else share
    if share == 1:
        rows = np.arange(len(trace))
        return Sample(trace, 1, rows, np.ones(len(trace)), rows, popularity, warm_up_rows)

    lots = divide(trace.objects, sizes, blocks, wanted=_AMPLE_LOTS / share)
    if bounded:
        share = min(1.0, max(share, _FEWEST_LOTS / lots.asked))
    random = np.random.default_rng(scenario.options.seed)
    run_blocks, run_reads = np.bincount(lots.run, blocks), np.bincount(lots.run, reads)
    kinds = np.bincount(lots.run, sizes), _octave(run_reads / np.maximum(1, run_blocks)), run_reads > 0
    chosen = Draw(lots, sizes, np.lexsort((random.random(len(run_reads)), *kinds)), share, random)

    rows = np.flatnonzero(chosen.objects[trace.object])
    rows = np.concatenate(
        [some[chosen.touched(trace.take(some), scenario.object_size)] for some in _batches(rows)]
    )
    thinning = np.ones(len(rows))
    if bounded:
        rows, thinning = _thin(trace, rows, chosen, heat, scenario, random)
    if not len(rows) or rows[-1] < warm_up_rows:
        raise ScenarioError(f"a sample of {share:.3g} has no request to count; raise --sample")
    miniature = _compact(chosen.cut(trace.take(rows), scenario.object_size))
    runs = lots.run[trace.object[rows]]
    return Sample(
        miniature, share, rows, thinning, runs, popularity, int(np.searchsorted(rows, warm_up_rows))
    )


def _octave(heat: Floats) -> Integers:
    return np.log2(np.maximum(1, heat)).astype(np.int64)


def _batches(rows: Integers) -> list[Integers]:
    """Pieces small enough for their temporary columns to cost no memory to speak of."""
    return np.array_split(rows, 1 + len(rows) // 500_000)


def _reads_by_object(trace: Trace, object_size: int) -> Floats:
    """A request for no byte counts as one, since it takes as long to simulate."""
    reads = np.zeros(len(trace.objects))
    for rows in _batches(np.arange(len(trace))):
        some = trace.take(rows)
        reads += np.bincount(some.object, np.maximum(1, blocks_touched(*some.spans(object_size))), len(reads))
    return reads


def _thin(
    trace: Trace,
    rows: Integers,
    chosen: Draw,
    heat: Floats,
    scenario: Scenario,
    random: np.random.Generator,
) -> tuple[Integers, Floats]:
    """Drop requests at random until the sample is in budget. Each that is kept stands for several."""
    reads = sum(
        _reads_by_object(chosen.cut(trace.take(some), scenario.object_size), scenario.object_size)
        for some in _batches(rows)
    )
    objects = trace.object[rows]
    thinning = _thinning(np.asarray(reads), heat)[objects]
    # An object's first requests fill the caches. Their misses must count once, so all of them are kept.
    order = np.argsort(objects, kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(objects[order], objects[order])
    requests_a_read = np.bincount(objects, minlength=len(heat)) / np.maximum(1, heat)
    thinning[order[rank < _FILLING_READS * requests_a_read[objects[order]]]] = 1
    kept = random.random(len(rows)) * thinning < 1
    return rows[kept], thinning[kept]


def _thinning(reads: Floats, heat: Floats) -> Floats:
    """The factor for each object's requests: first for the very hottest, which hit anyway, then all alike."""
    limit, ceiling = BUDGET * _OVERRUN, float(heat.max())
    thinning = np.ones(len(heat))
    while (left := (reads / thinning).sum()) > limit and ceiling > max(_SURE_HIT * left, _LEAST_READS):
        ceiling *= 0.8
        thinning = np.maximum(1, heat / ceiling)
    return np.clip(thinning * max(1, left / limit), 1, np.maximum(1, heat / _LEAST_READS))


def _compact(trace: Trace) -> Trace:
    """Without the names that no row uses: each simulation would spend more on them than on the rows."""
    assert trace.sizes is not None
    objects, asked = np.unique(trace.object, return_inverse=True)
    users, asker = np.unique(trace.user, return_inverse=True)
    return replace(
        trace,
        object=asked.astype(np.int32),
        objects=renumbered([trace.objects[index] for index in objects.tolist()]),
        sizes=trace.sizes[objects],
        user=asker.astype(np.int32),
        users=[trace.users[index] for index in users.tolist()],
        stand_ins=int(np.count_nonzero(users >= len(trace.users) - trace.stand_ins)),
    )
