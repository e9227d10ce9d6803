"""The two papers' experiments run, and rank the schemes as their arithmetic says they must."""

import pytest

from cellcache_loadgen.experiments import run_experiment
from cellcache_loadgen.findings import RunSettings


@pytest.mark.slow
def test_clusters_beat_most_popular_and_place_adds_to_it():
    findings = run_experiment("adaptive-clustering", RunSettings(quick=True))
    assert 1.5 < findings.figures["gain_at_800_m"] < findings.figures["gain_at_800_m_by_place"]
    assert [chart.title[:8] for chart in findings.charts] == [f"Figure {number}" for number in range(2, 6)]


@pytest.mark.slow
def test_knowing_the_groups_helps_where_users_obey_the_model():
    findings = run_experiment("social-context", RunSettings(quick=True))
    oracle, ccsb, pmac, random = (
        findings.figures[f"{name}_offloaded"] for name in ("oracle", "ccsb", "pmac", "random")
    )
    assert oracle > ccsb > pmac > random
    for line in findings.charts[2].series[:5]:
        assert (line.y[0], line.y[-1]) == (0, 1)
        assert sorted(line.y) == line.y
