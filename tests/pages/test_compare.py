"""`cellcache compare`: one command on a log says what cellcache would save."""

import csv
import re
from dataclasses import replace

import pytest

from cellcache.planning import Options
from cellcache_loadgen import report
from cellcache_loadgen.comparison import compare, presentation, sweep_for, workers
from cellcache_loadgen.comparison.sweep import SEPARATE
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate
from tests.support.command import reserved_port

BASE = Scenario(capacity=Capacity(1))
TRACE = generate(requests=1200, users=40, objects=120)


def objects(*amounts):
    return [Capacity(amount, objects=True) for amount in amounts]


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "<b>monday.csv"
    rows = zip(TRACE.time, TRACE.user, TRACE.object, strict=True)
    path.write_text(
        "time,user,object\n" + "".join(f"{time},u{user},v{video}\n" for time, user, video in rows)
    )
    return path


def test_a_log_without_sizes_is_answered_in_shares_and_every_form_agrees(cellcache_here, log, tmp_path, page):
    document = cellcache_here(
        "compare", log, "--cells", "3,2", "--capacity", "2,8,50", "--csv", "all.csv", "--jobs", 1, "--json"
    ).json()
    alone = cellcache_here(
        "simulate", log, "--cells", 3, "--capacity", 8, "--strategy", "adaptive", "--json"
    ).json()

    backhaul = {
        (r["name"], r["cells"], r["capacity_objects"]): r["origin_bytes"] for r in document["results"]
    }
    assert len(backhaul) == 4 * 2 * 3
    assert backhaul["adaptive", 3, 8] == alone["origin_bytes"]
    saved = 1 - backhaul["adaptive", 3, 8] / backhaul[SEPARATE, 3, 8]
    assert document["answer"]["saved_vs_separate_caches"] == pytest.approx(saved)
    with (tmp_path / "all.csv").open() as sheet:
        assert [int(row["origin_bytes"]) for row in csv.DictReader(sheet)] == list(backhaul.values())

    page.context.set_offline(True)
    page.goto((tmp_path / "cellcache-report.html").as_uri())
    assert page.inner_text("h1").endswith("<b>monday.csv")
    assert page.inner_text("#summary").startswith("With 3 boxes, each caching 8 objects, cellcache would")
    assert page.inner_text("#summary").endswith(f"{saved:.0%} less than separate caches.")
    assert "No hardware can be recommended" in page.inner_text("#verdict")
    assert "--object-size" in page.inner_text("#warnings")
    assert not re.search(r"\d [kKMG]i?(B|bit)", page.inner_text("#answer"))
    titles = " ".join(page.locator("figure:has(.trace) h2").all_inner_texts())
    assert all(
        topic in titles for topic in ("Backhaul", "Load per box", "Peer traffic", "Losing", "number of boxes")
    )


def test_a_sweep_on_two_dask_workers_equals_the_local_one():
    distributed = pytest.importorskip("distributed")
    sweep = sweep_for(TRACE, BASE, ["adaptive"], objects(3, 10), [4])
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}

    with distributed.LocalCluster(**options) as cluster:
        remote = compare(TRACE, sweep, scheduler=cluster.scheduler_address)
        assert len(cluster.scheduler.workers) == 2
        assert cluster.scheduler.task_prefixes["run_job"].duration_average > 0

    assert remote.rows() == compare(TRACE, sweep, jobs=1).rows()


def test_capacities_come_from_the_trace_and_reach_room_for_everything():
    counted = sweep_for(TRACE, BASE)
    sized = sweep_for(TRACE.with_size(1 << 20), BASE, cell_counts=[4])

    assert [str(capacity) for capacity in counted.capacities[-2:]] == ["10 objects", "20 objects"]
    assert [capacity.amount / 10**6 for capacity in sized.capacities] == [0.5, 1, 2, 5, 10, 20, 50]
    assert sweep_for(generate(requests=100, cells=4), BASE).cell_counts == [4]


def test_options_change_the_strategies_and_never_the_baselines():
    base = replace(BASE, options=Options(policy="sieve", cooperate=True))
    comparison = compare(TRACE, sweep_for(TRACE, base, ["hash"], objects(4), [3]), jobs=1)

    assert comparison.at("hash").details["policy"] == "sieve"
    assert comparison.at(SEPARATE) == simulate(
        TRACE, Scenario(capacity=objects(4)[0], cells=3, strategy="random")
    )


def test_room_for_one_copy_of_each_object_is_not_called_enough_while_more_still_pays():
    trace = generate(requests=1200, users=10, objects=30, skew=0)
    comparison = compare(trace, sweep_for(trace, BASE, ["adaptive"], objects(10), [3]), jobs=1)
    larger = simulate(trace, Scenario(capacity=objects(30)[0], cells=3))

    assert larger.origin_bytes == 0 < comparison.at("adaptive").gdr - 0.05
    assert comparison.enough is None


def test_cells_stand_at_their_sites_with_each_capacity(cellcache_here, tmp_path):
    (tmp_path / "sites.csv").write_text("id,x,y\nwest,0,0\neast,1000,0\n")
    (tmp_path / "t.csv").write_text("user,object,x,y\n" + "ann,a,990,0\nbob,b,990,0\n" * 5)
    flags = ["--sites", "sites.csv", "--range", 100, "--capacity", "1,2", "--train", 0, "--jobs", 2]
    results = cellcache_here("compare", "t.csv", "--strategy", "random", *flags, "--json").json()["results"]

    separate = [result for result in results if result["name"] == SEPARATE]
    assert [result["misses"] for result in separate] == [10, 2]
    assert separate[0]["cell_bytes"] == {"west": 0, "east": separate[0]["served_bytes"]}


@pytest.mark.parametrize("cells", [1, 3])
@pytest.mark.parametrize("size", [0, 1000])
def test_a_trace_with_nothing_to_save_still_has_a_report(cells, size):
    trace = generate(requests=2, users=1, objects=1).with_size(size)
    comparison = compare(trace, sweep_for(trace, BASE, ["hash"], cell_counts=[cells]), jobs=1)

    findings = presentation.findings(comparison, trace, "two rows")
    assert "too few to order from" in " ".join(findings.answer.warnings)
    assert "would fetch 0 bytes" in report.to_html(findings)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--capacity", "5,1GiB"], "mixes"),
        (["--cells", "3,many"], "--cells"),
        (["--strategy", "best"], "choose from"),
        (["--cells", "0"], "--cells"),
        (["--backhaul", "fast"], "10Mbit"),
        (["--backhaul", "10Mbit"], "--object-size"),
        (["--sample", "0"], "--sample"),
        (["--sample", "0.00001"], "raise --sample"),
        (["--html", "."], "is a folder"),
        (["--csv", "<b>monday.csv"], "is the trace itself"),
    ],
)
def test_bad_input_is_refused_in_one_line(cellcache_here, log, arguments, words):
    assert words in cellcache_here("compare", log, *arguments).refusal()


def test_a_scheduler_that_is_not_there_is_named(cellcache_here, log, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with reserved_port() as port:
        refusal = cellcache_here("compare", log, "--scheduler", f"tcp://127.0.0.1:{port}").refusal()

    assert f"no Dask scheduler answers at tcp://127.0.0.1:{port}" in refusal
