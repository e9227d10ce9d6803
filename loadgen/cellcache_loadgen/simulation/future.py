"""When each group will next be asked for each block: what Belady's rule needs."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from cellcache.eviction.belady import Belady
from cellcache.planning import Plan
from cellcache_loadgen.simulation.catalogue import Catalogue, Reads
from cellcache_loadgen.simulation.schedule import Batch, Step


class Future:
    """Groups are those of the first plan."""

    def __init__(self, plan: Plan, steps: Iterable[Step], catalogue: Catalogue) -> None:
        self._now = -1
        self._requests: dict[str, dict[int, list[int]]] = {}
        for group in plan.groups:
            of_group: dict[int, list[int]] = defaultdict(list)
            self._requests |= dict.fromkeys(group, of_group)
        self._end = 0
        for step in steps:
            if isinstance(step, Batch):
                for request, block, _ in catalogue.reads(
                    step.objects, np.arange(len(step.objects)), step.spans
                ):
                    self._requests[step.readers[request]][block].append(self._end + request)
                self._end += len(step.objects)

    def pass_through(self, reads: Reads, requests: int) -> Reads:
        """The reads of the next batch. While one is served, the present is the time of its request."""
        first = self._now + 1
        for read in reads:
            self._now = first + read[0]
            yield read
        self._now = first + requests - 1

    def policy_for(self, cell: str) -> Belady:
        requests = self._requests[cell]

        def next_request(block: int) -> int:
            times = requests[block]
            index = bisect_right(times, self._now)
            return times[index] if index < len(times) else self._end

        return Belady(next_request)
