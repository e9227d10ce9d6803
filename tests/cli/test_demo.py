"""`cellcache demo`, from start to table."""

import re

import pytest


def test_the_demo_ends_with_what_was_saved(cellcache):
    outcome = cellcache("demo", "--cells", 3, "--limit", 1000, "--object-size", "64KiB", "--capacity", "2MiB")
    assert outcome.returncode == 0, outcome.stderr
    assert "every body was checked and right" in " ".join(outcome.stdout.split())
    assert re.search(r"adaptive fetched \d+% less from the origin than separate caches", outcome.stdout)
    assert max(len(line.rstrip()) for line in outcome.stdout.splitlines()) <= 80


def test_on_a_real_trace_the_cells_and_the_origin_count_the_same_bytes(cellcache, traces):
    trace = traces / "umass-youtube-2007-06-06.dat"
    result = cellcache("demo", trace, "--cells", 2, "--limit", 600, "--json").json()
    assert (result["requests"], result["errors"]) == (300, 0)
    assert result["origin_bytes"] == result["origin_counter_bytes"] > 0


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("none.csv", "none.csv"),
        ("--capacity lots", "lots"),
        ("--strategy clever", "clever"),
        ("--train 2", "--train"),
    ],
)
def test_bad_input_gets_one_line(cellcache, arguments, named):
    assert named in cellcache("demo", *arguments.split()).refusal()
