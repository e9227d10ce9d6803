"""The top of `compare`'s report, on logs whose right answer can be worked out by hand."""

import re
from dataclasses import replace

import numpy as np
import pytest

from cellcache.sizes import MIB
from cellcache_loadgen.comparison import Comparison, advice, caveats, compare, sweep_for
from cellcache_loadgen.comparison.estimate import Estimate
from cellcache_loadgen.comparison.hardware import GB
from cellcache_loadgen.comparison.recommendation import recommend
from cellcache_loadgen.comparison.sweep import HASHED
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Capacity, Scenario
from cellcache_loadgen.traces import generate
from cellcache_loadgen.traces.trace import Skipped

BASE = Scenario(capacity=Capacity(1))
MIDNIGHT = 1_704_067_200  # 1 January 2024


@pytest.fixture
def two_days(tmp_path):
    """Each hour, ten views of an old clip of 4.5 MB. At 20:00 on the second day, 200 of 20 new ones too."""
    rows = [(hour * 3600 + view * 360, f"old-{view}") for hour in range(48) for view in range(10)]
    rows += [(44 * 3600 + view * 10, f"new-{view % 20}") for view in range(200)]
    lines = (f"{MIDNIGHT + time},u{time % 7},/{clip}.mp4,4500000\n" for time, clip in sorted(rows))
    (tmp_path / "days.csv").write_text("time,user,object,size\n" + "".join(lines))
    return "days.csv"


def test_the_report_opens_with_gigabytes_rates_and_full_hours(cellcache_here, two_days, tmp_path, page):
    flags = ["--backhaul", "1Mbit", "--strategy", "adaptive", "--jobs", 1, "--json"]
    answer = cellcache_here("compare", two_days, *flags).json()["answer"]

    assert answer["no_cache"]["origin_bytes"] == 340 * 4_500_000
    assert answer["no_cache"]["busiest_hour_mbit_per_second"] == pytest.approx(2.1)  # 210 × 4.5 MB an hour
    assert answer["no_cache"]["full_hours"] == [MIDNIGHT + 44 * 3600]
    for cache in (answer["cellcache"], answer["hashed_pool"]):
        assert cache["origin_bytes"] == 20 * 4_500_000
        assert cache["busiest_hour_mbit_per_second"] == pytest.approx(0.2)
        assert cache["full_hours"] == []
    assert answer["recommendation"].items() >= {"choice": "one nginx", "disk_bytes": 128 * GB}.items()

    page.goto((tmp_path / "cellcache-report.html").as_uri())
    summary = page.inner_text("#summary")
    assert all(fact in summary for fact in ("Mon 1 Jan 2024 00:00", "3.06 GB", "2.1 Mbit/s", "90 MB"))
    assert page.locator("#summary b").first.inner_text() == "3.06 GB"
    assert page.inner_text("#verdict h2") == (
        "Provisionally, one nginx would do as well: buy 1 box with a 128 GB disk."
    )
    assert "Only 340 requests" in page.inner_text("#warnings")
    assert "Tue 2 Jan 2024 20:00" in page.inner_text("details:has-text('would be full')")
    assert page.locator("figure:has-text('hour by hour') .trace").count() == 4
    text = page.inner_text("main")
    assert set(re.findall(r"\b[A-Z]{3,}\b", text)) == {"UTC"}
    assert "UTC is" in text


def test_a_log_of_minutes_gets_the_mean_rate_of_its_counted_part():
    trace = generate(requests=4, objects=1, size=1000)
    sweep = sweep_for(replace(trace, time=np.array([0.0, 1, 90, 100])), BASE)

    assert Comparison(sweep, {}).no_cache.peak == 200


def test_backhaul_is_refused_for_a_log_without_times(cellcache_here, tmp_path):
    (tmp_path / "t.csv").write_text("user,object,size\n" + "ann,a,1000\n" * 4)

    assert "--columns time=" in cellcache_here("compare", "t.csv", "--backhaul", "10Mbit").refusal()


def test_a_given_object_size_yields_gigabytes_and_says_what_they_rest_on(cellcache_here, tmp_path):
    (tmp_path / "t.csv").write_text("user,object\n" + "ann,a\n" * 4)
    flags = ["--object-size", "2MB", "--strategy", "hash", "--jobs", 1, "--json"]
    document = cellcache_here("compare", "t.csv", *flags).json()

    assert document["answer"]["no_cache"]["origin_bytes"] == 4_000_000
    assert "rest on --object-size" in " ".join(document["warnings"])


def test_what_could_change_the_answer_stands_beside_it():
    trace = generate(requests=300, objects=20, size=MIB)
    trace = replace(
        trace,
        time=MIDNIGHT + np.concatenate((np.arange(150.0), 3600 * np.arange(1.0, 151))),
        warnings=["ranges were inferred"],
        skipped={"no object": Skipped(100, "a.log line 3")},
    )
    comparison = compare(trace, sweep_for(trace, BASE, ["hash"], [Capacity(MIB)], [1]), jobs=1)
    warnings = " ".join(caveats.warnings(comparison, trace))

    for words in ("Ranges were inferred.", "100 of 400 rows", "a.log line 3", "falls in the warm-up"):
        assert words in warnings


def judged(gbit_per_second, cells, nginx, link=None):
    """A log of 1 TB of films, and the share that each kind of cache fetches, by gigabytes in all."""
    trace = generate(requests=40_000, objects=1000, skew=0, size=GB, rate=gbit_per_second / 8)
    sweep = sweep_for(trace, BASE, ["adaptive"], link=link)
    served, estimates = sweep.traffic.served_bytes, {}
    for point in sweep.hardware_points():
        share = (nginx if point.name == HASHED else cells)(point.cells * point.capacity.amount / GB)
        figures = {"served_bytes": served, "origin_bytes": int(share * served), "peer_bytes": 0}
        result = Result(requests=1, misses=1, **figures, details={"min_uses": 2})
        estimates[point] = Estimate(result, share * sweep.traffic.whole_rates)
    comparison = Comparison(sweep, estimates)
    recommendation = recommend(comparison)
    return " ".join([advice.verdict(comparison, recommendation), *advice.reasons(comparison, recommendation)])


def fits_in(gigabytes):
    return lambda room: 0.1 if room >= gigabytes else 0.4


@pytest.mark.parametrize(
    ("gbit", "cells", "nginx", "link", "expected"),
    [
        (0.1, fits_in(1000), fits_in(1000), None, "One nginx would do as well: buy 1 box with a 2 TB disk."),
        (1.4, fits_in(1000), fits_in(1000), None, "5 boxes, each with a 256 GB disk. A hashed nginx pool"),
        (
            1.4,
            fits_in(1000),
            fits_in(2000),
            None,
            "75% less than a hashed nginx pool, which would need 512 GB",
        ),
        (1.4, fits_in(2000), fits_in(1000), None, "256 GB disk. A hashed nginx pool on them would do better"),
        (1.4, fits_in(1000), fits_in(1000), 125_000_000, "Buy 5 boxes, each with a 128 GB disk"),
        (1.4, fits_in(1000), fits_in(1000), 1_250_000, "10 Mbit/s link would still be full in"),
        (0.1, fits_in(1000), fits_in(1000), 125_000_000, "Your link needs no cache. To save traffic, one"),
        (0.1, lambda room: 0.99, lambda room: 0.99, None, "Buy nothing yet"),
    ],
)
def test_the_least_hardware_that_does_the_job_is_recommended(gbit, cells, nginx, link, expected):
    assert expected in judged(gbit, cells, nginx, link)
