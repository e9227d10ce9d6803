"""`bench viewers` and the demo's audience, in real time."""

import pytest

pytestmark = pytest.mark.slow


def test_more_viewers_watch_without_a_stall_than_behind_nginx(cellcache):
    figures = cellcache("bench", "viewers", "--quick", "--json").json()["figures"]
    ours, theirs = (figures[f"favourites_cached_{cache}_without_stall"] for cache in ("cellcache", "nginx"))
    assert ours > theirs


def test_the_demo_shows_one_audience_with_and_without_fitting(cellcache):
    seen = cellcache("demo", "--cells", 2, "--limit", 100, "--viewers", 60, "--json").json()["viewers"]
    assert seen["fitted"]["without_stall"] > seen["no_cache"]["without_stall"]
    assert seen["fitted"]["switches"] < seen["unfitted"]["switches"]
