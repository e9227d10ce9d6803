"""Tables as people save them give the clean result, or a message that says what to do."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cellcache_loadgen.traces import TraceError, text
from tests.support.traces import rows_of

HEADER = "time,user,object,size"
LINES = ["100,Zoë,café,1500", "101,bob,007,70", "101,Zoë,7,2000000", "102,NA,café,1500"]
ROWS = [
    (100, "Zoë", "café", 1500),
    (101, "bob", "007", 70),
    (101, "Zoë", "7", 2_000_000),
    (102, "NA", "café", 1500),
]
BODY = "\n".join(LINES)
CLEAN = f"{HEADER}\n{BODY}\n"

SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "utf-16 under a rule": f"# ―\n{CLEAN}".encode("utf-16-le"),
    "two encodings": CLEAN[:45].encode() + CLEAN[45:].encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n") + "\x1a",
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars and padding": CLEAN.replace(",", " | "),
    "all quoted": "\n".join('"' + line.replace(",", '", "') + '"' for line in [HEADER, *LINES]),
    "other names": f"Time (s),User ID,VIDEO_ID,Size [bytes]\n{BODY}",
    "a title": f"Video, by user\n\n{CLEAN}",
    "a spreadsheet's title": f"Video,,,\n,,,\n{CLEAN},,,\n",
    "a comment that names columns": f"# object, size\n{CLEAN}",
    "a # on the header": f"# made today\n#{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n \n\n"),
    "empty columns": "\n".join(f",{line},," for line in [HEADER, *LINES]),
    "commas after rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "out of order": "\n".join([HEADER, LINES[3], *LINES[:3]]),
    "newest first": "\n".join([HEADER, *reversed(LINES)]),
    "thousands": CLEAN.replace("1500", '"1,500"').replace("2000000", '"2,000,000"'),
    "German thousands": CLEAN.replace(",", ";").replace("1500", "1.500").replace("2000000", "2.000.000,00"),
    "spaced thousands": CLEAN.replace("2000000", "2\u202f000\u202f000"),
    "floats": CLEAN.replace("1500", "1500.0").replace("2000000", "2E+06"),
    "full-width digits": CLEAN.replace("100", "１００"),
    "units in values": CLEAN.replace("1500", "1.5 kB").replace("2000000", "2MB"),
    "units in the header": "time_ms;user;object;size (kB)\n100000;Zoë;café;1,5\n101000;bob;007;0,07\n"
    "101000;Zoë;7;2000\n102000;NA;café;1,5",
}


@pytest.mark.parametrize("form", SAME)
def test_the_form_makes_no_difference(read, form):
    trace = read(SAME[form])
    assert (rows_of(trace), trace.skipped) == (ROWS, {})


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("103,ann,,5", "no object"),
        (",ann,a,5", "no time"),
        ("soon,ann,a,5", "a time that cannot be read"),
        ("1e300,ann,a,5", "a time that cannot be read"),
        ("103,ann,a,big", "a size that cannot be read"),
        ("103,a,5", "fewer fields"),
        ("103,ann,Hello, world,5", "more fields"),
        ('103,ann,"a,5', "a quote that is not closed"),
        ("# 103,ann,a,5", "a comment"),
        (HEADER, "the header again"),
    ],
)
def test_a_bad_row_is_counted_and_takes_no_other_with_it(read, line, reason):
    trace = read("\n".join([HEADER, *LINES[:2], line, *LINES[2:]]))
    [(told, skipped)] = trace.skipped.items()
    assert rows_of(trace) == ROWS
    assert told.startswith(reason) and skipped.rows == 1 and skipped.first.endswith("line 4")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"wann,wer,was,größe\n{BODY}", {"columns": "time=wann,user=WER,object=was,size=größe"}),
        (BODY, {"columns": "time=1,user=2,object=3,size=4"}),
        (CLEAN, {"columns": "time,user,object,size"}),
        (CLEAN.replace(",", "~"), {"delimiter": "~"}),
        (CLEAN.encode("mac_roman"), {"encoding": "mac_roman"}),
    ],
)
def test_options_settle_the_rest(read, content, options):
    assert rows_of(read(content, **options)) == ROWS


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no requests"),
        (HEADER, {}, "no requests"),
        (BODY, {}, "line 1.*--columns"),
        ("time,user,was\n1,a,b", {}, "line 1.*--columns object="),
        ("object,user,object\na,b,c", {}, "line 1.*two columns"),
        (CLEAN, {"columns": "user=viewer"}, "'viewer'.*the columns are"),
        (CLEAN, {"columns": "who=viewer"}, "no field"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2.*--encoding"),
        (CLEAN, {"encoding": "base64"}, "--encoding"),
        (CLEAN, {"format": "xml"}, "--format"),
        (CLEAN, {"format": "parquet"}, "Parquet"),
        ("object,size\na,1.5", {}, "line 2.*whole number"),
        ("object;size_mb\na;1,234", {}, "line 2.*--decimal"),
        ("time,object\nsoon,a", {}, "line 2.*--time-format"),
        (bytes(range(256)) * 9, {}, "neither text"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
)
def test_a_refusal_names_the_cause(read, content, options, message):
    with pytest.raises(TraceError, match=message):
        read(content, **options)


def test_a_guessed_code_page_is_mentioned(read):
    assert "line 2 is not UTF-8" in read(CLEAN.encode("cp1252")).notes[0]


def test_users_times_and_sizes_may_be_missing(read):
    trace = read("video\na\nb\nb\n")
    summary = trace.summary()
    assert (summary["requests"], summary["users"], summary["objects"]) == (3, 0, 2)
    assert (summary["first_time"], trace.sizes) == (None, None)
    assert len({trace.users[user] for user in trace.user}) == 3


def test_limit_keeps_the_earliest(read):
    trace = read(SAME["newest first"], limit=2)
    assert (rows_of(trace), trace.objects) == (ROWS[:2], ["café", "007"])


NAMES = st.text('ab,;"\n\t #é字', min_size=1, max_size=6).map(lambda name: f"<{name}>")


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=8), st.sampled_from(",;\t"), st.integers(7, 60))
def test_whatever_python_writes_is_read_back_across_chunks(read, monkeypatch, names, delimiter, chunk):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    rows = [(time, *pair) for time, pair in enumerate(names)]
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("time", "user", "object"), *rows])
    assert [row[:3] for row in rows_of(read(file.getvalue()))] == rows


@settings(max_examples=80, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)), st.binary(max_size=2) | st.sampled_from([b",", b'"', b"\n", b":"])
        ),
        max_size=5,
    )
)
def test_damage_never_ends_in_a_traceback(read, edits):
    content = bytearray(CLEAN.encode())
    for place, replacement in edits:
        content[place : place + 1] = replacement
    try:
        assert len(read(bytes(content))) > 0
    except TraceError as error:
        assert "\n" not in str(error)


def test_a_name_that_looks_like_a_request_line_leaves_the_other_rows_their_methods(read):
    trace = read("method,url\nGET,/a HTTP/1.1\nPOST,/form\nban,/old\nGET,/b\n")
    assert (list(trace.objects), trace.skipped["not a GET"].rows) == (["/a HTTP/1.1", "/b"], 2)


def test_a_position_takes_its_decimal_mark_from_either_axis_and_any_minus(read):
    trace = read("object;x;y\na;-1.200;−3,5\nb;2.400;8\n")
    assert trace.position.tolist() == [[-1200, -3.5], [2400, 8]]


def test_a_position_that_cannot_be_read_is_named_and_its_request_kept(read):
    trace = read("object,x,y\na,1,2\nb,(3),4\n")
    assert len(trace) == 2
    assert any('line 3: the x "(3)" is no number' in note for note in trace.notes)
