"""The experiments of Chen et al.'s figure 4, and the codec's benchmark."""

import numpy as np
import pytest

from cellcache.planning import History
from cellcache_loadgen.benchmarks import run_benchmark
from cellcache_loadgen.experiments import run_experiment
from cellcache_loadgen.experiments.device_streaming import local_delivery
from cellcache_loadgen.findings import RunSettings


@pytest.mark.slow
def test_two_nodes_decode_half_each_and_four_a_quarter():
    figures = run_experiment("cooperative-decoding", RunSettings(seeds=8)).figures
    assert figures["local_share_2_nodes_1_of_2"] == pytest.approx(1 / 2, abs=0.03)
    assert figures["local_share_4_nodes_1_of_4"] == pytest.approx(1 / 4, abs=0.03)
    assert figures["finished_by_peeling"] < figures["finished"]


@pytest.mark.slow
def test_a_neighbour_helps_as_often_as_two_points_of_a_square_are_in_range():
    rows = [(0, "a", "/v"), (599, "b", "/v"), (1300, "c", "/v"), (1301, "d", "/other")]
    history = History.from_rows((*row, None, None, None, None) for row in rows)
    measured = np.mean([local_delivery(history, np.zeros(4, int), seed) for seed in range(1500)], axis=0)
    r = np.array([5, 7.5, 10, 12.5, 15]) / 20
    assert measured * 4 == pytest.approx(np.pi * r**2 - 8 * r**3 / 3 + r**4 / 2, abs=0.04)
    assert not any(local_delivery(history, np.arange(4), 0))


@pytest.mark.slow
def test_device_streaming_says_when_it_has_no_real_trace():
    findings = run_experiment("device-streaming", RunSettings(quick=True))
    assert "synthetic" in findings.summary
    assert "umass" in findings.left_out[0]


@pytest.mark.slow
def test_device_streaming_on_the_campus_trace(traces):
    figures = run_experiment("device-streaming", RunSettings(traces=traces, seeds=10)).figures
    assert 0 < figures["ldr_4h_exp_15m"] <= figures["ldr_4h_any_15m"] < figures["ldr_1h_synthetic_15m"]


@pytest.mark.slow
def test_the_codec_benchmark_compares_with_raptorq():
    pytest.importorskip("raptorq")
    findings = run_benchmark("codec", RunSettings(quick=True))
    assert {"encode_vs_raptorq", "decode_vs_raptorq"} <= findings.ratios.keys()
    assert findings.figures["blocks_decoded"] == findings.figures["blocks"]
