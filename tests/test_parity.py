"""Live cells and the simulator make the same decisions on one trace."""

from dataclasses import replace

import numpy as np
import pytest

from cellcache.planning import Options
from cellcache.sizes import KIB, MIB
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate
from tests.support.in_step import replay_in_step

# A live piece is its payload and a manifest, rounded up to disk blocks. With these sizes the manifest's
# exact length never decides the rounding.
SIZES = [8 * KIB, 128 * KIB, 256 * KIB, 256 * KIB, 512 * KIB]
MANIFEST_BYTES = 1024
CAPACITY = 2 * MIB


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        pytest.param("random", {}, id="whole"),
        pytest.param("hash", {}, id="hashed"),
        pytest.param("random", {"cooperate": True}, id="shared"),
        pytest.param("adaptive", {}, id="runs"),
    ],
)
def test_live_cells_hit_and_miss_as_the_simulator_does(start_pool, strategy, options):
    trace = generate(requests=300, users=30, objects=60, skew=1.1, taste=0.3)
    trace = replace(trace, sizes=np.resize(SIZES, len(trace.objects)))
    scenario = Scenario(
        cells=3,
        capacity=Capacity(CAPACITY),
        strategy=strategy,
        options=Options(**options),
        disk_overhead=MANIFEST_BYTES,
    )
    simulated = simulate(trace, scenario)
    unbounded = simulate(trace, replace(scenario, capacity=Capacity(100 * CAPACITY)))
    assert simulated.misses > unbounded.misses + 10, "the trace should force evictions"

    pool = start_pool(cells=3, capacity=f"{CAPACITY}B", strategy=strategy, **options)
    live = replay_in_step(trace, pool)

    assert live.errors == 0
    assert (live.requests, live.misses, live.origin_bytes) == (
        simulated.requests,
        simulated.misses,
        simulated.origin_bytes,
    )
