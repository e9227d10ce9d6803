"""A sample of a log costs a bounded amount, and answers as the whole log does, within its stated error."""

from dataclasses import replace

import numpy as np
import pytest

from cellcache.planning import Options
from cellcache.sizes import GIB, MIB
from cellcache_loadgen.comparison import compare, sampling
from cellcache_loadgen.comparison.blocks import blocks_touched
from cellcache_loadgen.comparison.estimate import Estimator
from cellcache_loadgen.comparison.nginx import simulate_nginx
from cellcache_loadgen.comparison.sweep import sweep_for
from cellcache_loadgen.comparison.traffic import Traffic
from cellcache_loadgen.simulation import Capacity, Scenario
from cellcache_loadgen.traces import generate

SCENARIO = Scenario(capacity=Capacity(GIB), cells=3)


def clips():
    return generate(requests=20_000, objects=5000, size=3 * MIB, size_spread=0.7, rate=1, crowds=1)


def films():
    """Forty long files, of which viewers watch the start."""
    trace = generate(requests=1000, objects=40, size=500 * MIB, rate=0.05)
    watched = np.random.default_rng(1).exponential(70 * MIB, len(trace)).astype(np.int64)
    return replace(trace, range_start=np.zeros_like(watched), range_end=np.minimum(watched, 500 * MIB - 1))


def estimate(trace, share, seed=0):
    scenario, half = replace(SCENARIO, options=Options(seed=seed)), len(trace) // 2
    sample = sampling.draw(trace, half, scenario, share)
    estimator = Estimator(trace, Traffic.of(trace, half, MIB), sample, MIB)
    return estimator.estimate(simulate_nginx(sample.trace, sample.shrink(scenario), (1,)), GIB)


@pytest.mark.parametrize("workload", [clips, films])
def test_the_stated_error_covers_the_truth_and_is_small(workload):
    trace = workload()
    whole = estimate(trace, 1)
    samples = [estimate(trace, 0.2, seed) for seed in range(10)]

    assert whole.backhaul == simulate_nginx(trace, SCENARIO, (1,)).origin_bytes
    assert sum(abs(each.backhaul - whole.backhaul) <= each.error_bytes for each in samples) >= 8
    assert sum(abs(each.peak - whole.peak) <= each.peak_error for each in samples) >= 8
    assert max(each.error_bytes for each in samples) < 0.05 * whole.result.served_bytes
    assert {each.result.served_bytes for each in samples} == {whole.result.served_bytes}


@pytest.mark.parametrize("objects", [1, 30, 20_000])
def test_the_cost_is_bounded_however_requests_are_spread(monkeypatch, objects):
    monkeypatch.setattr(sampling, "BUDGET", 5000)
    trace = generate(requests=100_000, objects=objects, size=4 * MIB, crowds=1)
    sample = sampling.draw(trace, 50_000, SCENARIO)

    assert 2500 < blocks_touched(*sample.trace.spans()).sum() < 7000


def test_a_small_catalogue_in_great_demand_is_judged_from_some_of_its_requests(monkeypatch):
    monkeypatch.setattr(sampling, "BUDGET", 5000)
    trace = generate(requests=20_000, objects=400, size=16 * MIB, rate=1)
    whole, sampled = estimate(trace, 1), estimate(trace, None)

    assert abs(sampled.backhaul - whole.backhaul) < min(sampled.error_bytes, 0.1 * whole.result.served_bytes)


def test_the_segments_of_a_title_are_drawn_together():
    trace = generate(requests=100_000, objects=40_000, skew=0, size=MIB)
    names = [f"/title-{number // 4}/seg-{number % 4}.ts" for number in range(40_000)]
    sample = sampling.draw(replace(trace, objects=names), 50_000, SCENARIO, 0.2)

    titles = {name.split("/")[1] for name in sample.trace.objects}
    assert len(sample.trace) == sum(names[asked].split("/")[1] in titles for asked in trace.object)
    assert len(titles) == pytest.approx(2000, rel=0.02)


def test_what_is_drawn_of_a_long_title_is_still_watched_in_order_without_gaps():
    trace = generate(requests=500, objects=500, size=MIB)
    names = [f"/film/seg-{number}-v1-a1.ts" for number in range(500)]
    sample = sampling.draw(replace(trace, object=np.arange(500), objects=names), 250, SCENARIO, 0.2)

    assert [sample.trace.objects[asked] for asked in sample.trace.object] == names[:100]


def test_a_sampled_sweep_reports_the_real_capacity_and_counts():
    trace = generate(requests=4000, objects=1000, size=MIB)
    sweep = sweep_for(trace, SCENARIO, ["hash"], [Capacity(100 * MIB)], [2])
    rows = compare(trace, sweep, share=0.5, jobs=1).rows()

    assert {(row["capacity_bytes"], row["requests"], row["served_bytes"]) for row in rows} == {
        (100 * MIB, 2000, 2000 * MIB)
    }
    assert all(row["origin_bytes_error"] > 0 for row in rows)
