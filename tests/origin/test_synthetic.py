"""Synthetic objects: any range can be checked, and a wrong one never passes."""

import zlib

import httpx
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.synthetic import content, parse, path_for

quick = settings(derandomize=True, max_examples=100, deadline=None)
positions = st.integers(0, 200_000) | st.sampled_from([15, 16, 17, 65535, 65536, 65537, 65552])


@quick
@given(positions, positions, positions)
def test_a_range_is_that_slice_of_the_whole(size, start, stop):
    whole = content("clip", size)
    assert len(whole) == size
    assert content("clip", size, start, stop) == whole[start:stop]


@quick
@given(st.text() | st.sampled_from([".", "..", "a/../b", "x;", "a?b#c", "%41"]), st.integers(0, 2**40))
def test_any_name_survives_a_client_and_comes_back(name, size):
    sent = httpx.URL("http://127.0.0.1" + path_for(name, size)).raw_path.decode()
    assert parse(sent) == (name, size)


def test_bytes_differ_by_name_size_and_position():
    stretches = [
        content("a", 1 << 30, 100, 200),
        content("b", 1 << 30, 100, 200),
        content("a", 1 << 31, 100, 200),
        content("a", 1 << 30, (1 << 20) + 100, (1 << 20) + 200),
    ]
    assert len(set(stretches)) == 4


def test_content_does_not_compress_like_a_pattern():
    assert len(zlib.compress(content("a", 1 << 20))) > 0.9 * (1 << 20)
