"""Chen et al.'s headline, and the experiment that reports it."""

from cellcache_loadgen.experiments import run_experiment
from cellcache_loadgen.experiments.grouping_preferences.table_one import REQUESTS, USERS, table_one_trace
from cellcache_loadgen.experiments.grouping_preferences.trial import Variant, only_asked, run_trial
from cellcache_loadgen.findings import RunSettings
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import read_trace


def gdr(trace, strategy):
    scenario = Scenario(capacity=Capacity(3, objects=True), strategy=strategy, top=10, train=0.5)
    return simulate(trace, scenario).to_json()["gdr"]


def test_preference_saves_as_much_as_in_the_paper_on_a_real_trace(traces):
    trace = read_trace(traces / "movietweetings-fortnight.csv")
    assert gdr(trace, "preference") <= 19 / 62 * gdr(trace, "random")


def test_stand_in_has_the_totals_that_the_paper_prints():
    assert REQUESTS.sum(axis=0).tolist() == [70, 85, 199, 608, 215, 86, 223, 44, 135, 279]
    assert REQUESTS.sum(axis=1).tolist() == [277, 273, 234, 205, 198, 169, 165, 161, 149, 113]
    assert table_one_trace(0).split(0.5)[0].summary()["users"] == USERS.sum() == 925


def test_experiment_measures_what_simulate_does():
    trace = table_one_trace(0)
    trial = run_trial(*only_asked(trace, 10), Variant("preference"), seed=0)
    assert trial.all_users[3].gdr == gdr(trace, "preference")


def test_experiment_runs_without_real_traces():
    findings = run_experiment("grouping-preferences", RunSettings(quick=True))
    assert findings.figures["preference_gdr"] < findings.figures["random_gdr"] / 2
    assert findings.charts and "movietweetings-fortnight.csv" in findings.left_out[0]
