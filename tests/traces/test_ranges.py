"""Ranges: as logs give them, and as they are inferred from the bytes sent."""

from itertools import pairwise

import numpy as np
import pytest

from cellcache_loadgen.traces import read_trace
from cellcache_loadgen.traces.writing import write_trace


def spans_of(trace):
    return list(zip(*trace.spans(), strict=True))


@pytest.mark.parametrize(
    ("status", "header", "sent", "span"),
    [
        (206, "bytes=100-199", 100, (100, 200)),
        (206, "bytes=100-199", 400, (100, 200)),  # with the headers
        (206, "bytes=100-", 50, (100, 150)),  # the viewer left
        (206, "bytes=900-5000", 100, (900, 1000)),
        (206, "bytes=-100", 100, (900, 1000)),
        (206, '"bytes=10-19, 50-59"', 20, (10, 30)),
        (200, "bytes=100-199", 1000, (0, 1000)),  # the server ignored the range
        (304, "bytes=100-199", 180, (0, 0)),
    ],
)
def test_a_range_header(read, status, header, sent, span):
    trace = read(f"time,url,status,range,bytes\n1,/a,200,,1000\n2,/a,{status},{header},{sent}\n")
    assert (spans_of(trace), trace.sizes.tolist(), trace.warnings) == ([(0, 1000), span], [1000], ())


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_ranges_survive_sorting_selection_and_writing(read, tmp_path, name):
    trace = read("time,object,size,range_start,range_end\n3,a,90,10,19\n1,a,90,,\n2,b,50,0,-1\n4,b,50,5,50\n")
    assert spans_of(trace) == [(0, 90), (0, 0), (10, 20), (5, 50)]
    write_trace(trace.split(0.25)[1], tmp_path / name)
    assert spans_of(read_trace(tmp_path / name)) == [(0, 0), (10, 20), (5, 50)]


def test_a_range_that_cannot_be_is_skipped_with_a_warning(read):
    trace = read("object,range_start,range_end\na,0,9\na,9,2\na,x,5\na,-4,5\n")
    assert (spans_of(trace), sum(skipped.rows for skipped in trace.skipped.values())) == ([(0, 10)], 3)
    assert any("3 of 4 rows" in warning for warning in trace.warnings)


def test_ranges_with_no_end_are_told(read):
    trace = read("time,object,size,range_start\n1,a,90,10\n")
    assert spans_of(trace) == [(10, 90)] and "no end" in trace.warnings[0]


def test_a_file_without_bytes_says_so(read):
    assert any("--columns size=" in warning for warning in read("time,url,octets\n1,/a,5\n").warnings)


def log_of(playbacks, shared_address=False, headers=0):
    """Each playback is a list of (name, start, stop). They overlap in time, and only lengths are logged."""
    rng = np.random.default_rng(1)
    rows = [
        f"{viewer * 10 + step * 4},{0 if shared_address else viewer},{name},206,"
        f"{stop - start + rng.integers(headers + 1)}"
        for viewer, playback in enumerate(playbacks)
        for step, (name, start, stop) in enumerate(playback)
    ]
    return "\n".join(["time,user,url,status,bytes", *rows])


def distinct_bytes(requests):
    """What a cache of no limit would fetch, were its blocks of one byte."""
    total, reached = 0, {}
    for name, start, stop in sorted(requests):
        total += max(0, stop - max(start, reached.get(name, 0)))
        reached[name] = max(stop, reached.get(name, 0))
    return total


def segments(count, spread, unit=1):
    lengths = np.random.default_rng(0).normal(1_000_003, spread, count).astype(int) // unit * unit
    edges = np.cumsum([0, *lengths]).tolist()
    return [("/film", *pair) for pair in pairwise(edges)]


VARIABLE, STEADY, SIZE = segments(200, 200_000, 188), segments(300, 2000, 188), 80_000_123
CHUNKS = [("/film", start, start + 2**20) for start in range(0, 30 * 2**20, 2**20)]
WHOLE = [(f"/{n}.ts", 0, stop - start) for n, (_, start, stop) in enumerate(VARIABLE[:30])]
SEEKS = [[("/film", 0, SIZE), *(("/film", SIZE * n // 37, SIZE) for n in (v + 1, v + 20))] for v in range(9)]
PLAYS = {
    "segments, from anywhere": ([VARIABLE[n * 15 : n * 15 + 50] for n in range(11)], {}),
    "segments, watched twice": ([VARIABLE * 2], {}),
    "segments, one viewer": ([VARIABLE], {}),
    "segments, behind one address": ([VARIABLE[: 200 - n] for n in range(8)], {"shared_address": True}),
    "segments, with headers": ([VARIABLE] * 6, {"headers": 12}),
    "segments of nearly one length": ([STEADY[: 300 - 20 * n] for n in range(6)], {}),
    "segments that share lengths": ([segments(60, 6000, 188)] * 4, {}),
    "ffmpeg's seeks, behind one address": (
        [
            [("/film", 0, 3_932_160), ("/film", SIZE - 6583, SIZE), ("/film", start, stop)]
            for start, stop in [
                (48, SIZE),
                (SIZE // 3, SIZE // 2),
                (48, SIZE // 4),
                (SIZE // 2, SIZE),
                (48, SIZE),
            ]
        ],
        {"shared_address": True},
    ),
    "chunks": ([CHUNKS[: 30 - n] for n in range(5)], {}),
    "whole segments asked for as ranges": ([WHOLE] * 8, {"shared_address": True}),
    "open-ended seeks": (SEEKS, {}),
    "open-ended seeks, behind one address": (SEEKS, {"shared_address": True}),
    "an index at the end": (
        [
            [("/film", 0, 90_000 + 7000 * v), ("/film", SIZE - 400_000, SIZE), ("/film", 48, SIZE)]
            for v in range(5)
        ],
        {},
    ),
}


@pytest.mark.parametrize("kind", PLAYS)
def test_inferred_ranges_cover_about_what_the_real_ones_did(read, kind):
    playbacks, options = PLAYS[kind]
    trace = read(log_of(playbacks, **options))
    start, stop = trace.spans()
    inferred = distinct_bytes(zip(trace.object, start, stop, strict=True))
    real = [request for playback in playbacks for request in playback]
    assert inferred == pytest.approx(distinct_bytes(real), rel=0.1)
    assert trace.sent().sum() == pytest.approx(sum(stop - start for _, start, stop in real), rel=1e-4)
    assert start.min() >= 0 and (stop <= trace.sizes[trace.object]).all()
    assert any("no range" in warning for warning in trace.warnings)
