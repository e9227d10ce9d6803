"""Replay asks for the bytes that the trace's rows were sent, and checks that it gets those."""

import re

import pytest

from cellcache_loadgen.replay import ReplaySettings, replay
from cellcache_loadgen.traces import read_trace

TRACE = "object,size,range_start,range_end\na,3000,100,199\na,3000,0,2999\na,3000,0,-1\na,3000,2000,2999\n"


def ranged(shift=0, lie=0):
    """Sends the bytes `shift` further on than it says, and says that they lie `lie` further on than asked."""

    def answer(request):
        body, asked = request.body(), re.findall(r"\d+", request.headers["Range"] or "")
        if request.headers["If-None-Match"]:
            request.send(b"", 304, content_length=None)
        elif not asked:
            request.send(body)
        else:
            first, last = (int(number) - lie for number in asked)
            part = body[first - shift : last + 1 - shift]
            request.send(part, 206, content_range=f"bytes {first}-{last}/{len(body)}")

    return answer


@pytest.mark.parametrize(
    ("answer", "served", "wrong"),
    [
        (ranged(), 4100, 0),
        (ranged(shift=1), 4100, 2),
        (ranged(lie=1), 4100, 2),
        (lambda request: request.send(request.body()), 12_000, 0),
    ],
    ids=["right", "other bytes", "another range", "ranges ignored"],
)
def test_parts_are_asked_for_and_verified(serve, tmp_path, answer, served, wrong):
    (tmp_path / "trace").write_text(TRACE)
    settings = ReplaySettings(target=serve(answer).url, train=0, objects="synthetic")
    result = replay(read_trace(tmp_path / "trace"), settings)
    assert (result.served_bytes, result.errors, result.details["wrong_bodies"]) == (served, wrong, wrong)
