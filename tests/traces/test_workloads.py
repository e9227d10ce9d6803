"""Generated traces have the traits that were asked for, and split as promised."""

import numpy as np
import pytest

from cellcache_loadgen.traces import TraceError, generate, read_trace
from cellcache_loadgen.traces.writing import write_trace
from tests.support.traces import rows_of

EVERYTHING = {"requests": 300, "drift": 1, "crowds": 1, "cells": 5, "ties": 2, "size": 999, "size_spread": 1}


def test_a_seed_gives_one_trace():
    assert rows_of(generate(**EVERYTHING)) == rows_of(generate(**EVERYTHING))
    assert rows_of(generate(**EVERYTHING)) != rows_of(generate(**EVERYTHING, seed=1))


def test_popularity_follows_zipf():
    counts = np.bincount(generate(requests=200_000, skew=0.8, taste=0).object)[:100]
    assert np.polyfit(np.log(np.arange(1, 101)), np.log(counts), 1)[0] == pytest.approx(-0.8, abs=0.03)


def test_clusters_have_favourites_of_their_own():
    trace = generate(clusters=4, taste=1)
    assert len({trace.take(trace.user % 4 == cluster).most_asked(1)[0] for cluster in range(4)}) == 4


@pytest.mark.parametrize(("drift", "least", "most"), [(0, 8, 10), (8, 0, 2)])
def test_drift_changes_the_favourites(drift, least, most):
    trace = generate(requests=50_000, taste=0, drift=drift)
    early, late = (set(trace.take(rows).most_asked(10)) for rows in (slice(5000), slice(-5000, None)))
    assert least <= len(early & late) <= most


def test_a_crowd_takes_its_share_while_it_lasts():
    trace = generate(crowds=1, crowd_share=0.6, crowd_length=0.2)
    rows = np.flatnonzero(trace.object == trace.objects.index("crowd-0"))
    assert rows.min() >= 4000 and rows.max() < 6000 and len(rows) == pytest.approx(1200, abs=80)


def test_users_step_only_to_neighbouring_cells():
    cells = generate(users=1, cells=8, mobility=0.5).cell
    assert set(cells) == set(range(8))
    assert set(abs(np.diff(cells % 3)) + abs(np.diff(cells // 3))) == {0, 1}


def test_friends_follow_each_other():
    def repeats(**ties):
        return np.mean(np.diff(generate(users=2, clusters=1, skew=0, **ties).object) == 0)

    assert repeats() < 0.01 < 0.2 < repeats(ties=1, influence=0.5)


def test_a_bad_setting_names_its_option():
    with pytest.raises(TraceError, match="--crowd-share is 2"):
        generate(crowd_share=2)


@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz", "t.jsonl.zst", "t.parquet"])
def test_a_written_trace_reads_back(tmp_path, name):
    trace = generate(**EVERYTHING)
    write_trace(trace, tmp_path / name)
    back = read_trace(tmp_path / name)
    assert rows_of(back) == rows_of(trace)
    assert back.position.tolist() == trace.position.tolist()
    assert [back.cells[cell] for cell in back.cell] == [trace.cells[cell] for cell in trace.cell]


def test_top_is_chosen_by_the_training_rows(read):
    trace = read("object\n" + "\n".join("abbc" + "ccca"))
    training, counted = trace.split(0.5, top=2)
    assert ["".join(row[2] for row in rows_of(part)) for part in (training, counted)] == ["abb", "a"]
    assert "".join(row[2] for row in rows_of(trace.split(0, top=1)[1])) == "cccc"


def test_generate_pipes_into_trace(cellcache):
    made = cellcache("generate", "--requests", 200, "--users", 7, "--size", "1KiB")
    summary = cellcache("trace", "-", "--json", input=made.stdout).json()
    assert (summary["requests"], summary["users"], summary["requested_bytes"]) == (200, 7, 200 * 1024)


def test_a_missing_trace_is_one_line(cellcache):
    assert cellcache("trace", "nowhere.csv").refusal() == "cellcache: nowhere.csv: no such file"


def test_a_playback_asks_for_its_titles_segments_in_order_and_some_viewers_leave():
    trace = generate(requests=1, objects=1, segments=3, segment_seconds=4)
    assert [trace.objects[n] for n in trace.object] == [f"/video-0/seg-{n}.ts" for n in range(3)]
    assert np.diff(trace.time).tolist() == pytest.approx([4, 4], abs=1e-5)
    assert len(generate(requests=4000, segments=100, leave=0.25)) == pytest.approx(4 * 4000, rel=0.05)


def test_playbacks_start_when_a_given_trace_says_and_play_its_ranges(tmp_path):
    views = tmp_path / "views.csv"
    views.write_text("time,user,object,size,range_start,range_end\n10,ann,a,250,100,249\n13,bob,a,250,0,5\n")
    trace = generate(starts=views, segment_size=100)
    rows = zip(trace.time.tolist(), trace.user, trace.object, strict=True)
    assert [(time, trace.users[user], trace.objects[n], trace.sizes[n]) for time, user, n in rows] == [
        (10, "ann", "/a/seg-1.ts", 100),
        (13, "bob", "/a/seg-0.ts", 100),
        (18, "ann", "/a/seg-2.ts", 50),
    ]
    assert len(generate(starts=views, segments=7)) == 14


def test_leaving_needs_segments():
    with pytest.raises(TraceError, match="--segments"):
        generate(leave=0.1)
