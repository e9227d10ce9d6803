"""The same four requests, in every format."""

import bz2
import gzip
import json
import lzma
import struct
from datetime import UTC, datetime

import polars as pl
import pytest
import zstandard

from cellcache_loadgen.traces import TraceError, read_trace
from tests.support.traces import rows_of

ROWS = [
    (1369321122, "10.0.0.1", "/a.mp4", 1500),
    (1369321125, "10.0.0.2", "/b.mp4?q=hd", 70),
    (1369321125, "10.0.0.1", "/c/d.ts", 2_000_000),
    (1369407530, "10.0.0.3", "/a.mp4", 1500),
]
CSV = "timestamp,user,object,size\n" + "".join(f"{t},{u},{o},{s}\n" for t, u, o, s in ROWS)


def utc(time):
    return datetime.fromtimestamp(time, UTC)


def cloudfront(time, user, name, size):
    path, _, query = name.partition("?")
    fields = [
        f"{utc(time):%Y-%m-%d}",
        f"{utc(time):%H:%M:%S}",
        size + 400,
        user,
        "GET",
        path,
        200,
        query or "-",
        size,
    ]
    return "\t".join(map(str, fields))


def caddy(time, user, name, size):
    request = {"remote_ip": user, "method": "GET", "uri": name, "headers": {"Accept": ["*/*"]}}
    return json.dumps({"level": "info", "ts": time, "request": request, "size": size, "status": 200})


LOGS = {
    "nginx": (
        "access-log",
        "",
        lambda t, u, o, s: (
            f'{u} - - [{utc(t + 7200):%d/%b/%Y:%H:%M:%S} +0200] "GET {o} HTTP/1.1" 200 {s} "-" "a \\"b\\""'
        ),
    ),
    "apache with virtual hosts": (
        "access-log",
        "",
        lambda t, u, o, s: f'a.example:80 ::1 - {u} [{utc(t):%d/%b/%Y:%H:%M:%S} +0000] "GET {o}" 200 {s}',
    ),
    "squid": (
        "squid",
        "",
        lambda t, u, o, s: f"{t}.000     12 {u} TCP_MISS/200 {s} GET {o} - HIER_DIRECT/10.1.1.1 video/mp4",
    ),
    "cloudfront": (
        "cloudfront",
        "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status"
        " cs-uri-query sc-content-len\n",
        cloudfront,
    ),
    "a cell's log": (
        "jsonl",
        "",
        lambda t, u, o, s: json.dumps(
            {"time": t, "user": u, "object": o, "size": s, "status": 206, "bytes": 9}
        ),
    ),
    "nginx as JSON": (
        "jsonl",
        "",
        lambda t, u, o, s: json.dumps(
            {
                "time_iso8601": utc(t).isoformat(),
                "remote_user": "",
                "remote_addr": u,
                "request": f"GET {o} HTTP/2.0",
                "body_bytes_sent": str(s),
                "request_time": 0.1,
            }
        ),
    ),
    "caddy": ("jsonl", "", caddy),
    "tsv": ("csv", "ts\tclient\turl\tbytes\n", lambda *row: "\t".join(map(str, row))),
    "aligned": ("csv", "time  user  object  size\n", lambda *row: "   ".join(map(str, row))),
}


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_log_is_known_by_its_content(read, kind, encoding):
    name, head, line = LOGS[kind]
    trace = read(("# exported\r\n" + head + "\r\n\r\n".join(line(*row) for row in ROWS)).encode(encoding))
    assert (trace.formats, rows_of(trace), trace.skipped) == ((name,), ROWS, {})


def test_a_json_array(read):
    records = [dict(zip(("time", "user", "object", "size"), row, strict=True)) for row in ROWS]
    assert rows_of(read(json.dumps(records, indent=2))) == ROWS


def test_json_as_loggers_bend_it(read):
    trace = read('{"url": "/a", "took": NaN,}\n{"URL": "/\\x22"}\n{"url": "/c\n{"url": "\\ud800"}\n')
    assert trace.objects == ["/a", '/"']
    assert trace.skipped["not a JSON object"].rows == 2


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parquet_with_typed_columns(read, tmp_path, pack):
    table = pl.DataFrame(ROWS, ["Time", "user_id", "video_id", "bytes"], orient="row")
    table.with_columns(pl.from_epoch("Time")).write_parquet(tmp_path / "table")
    assert rows_of(read(pack((tmp_path / "table").read_bytes()))) == ROWS


def test_oracle_general(read):
    records = [(5, 2**63 + 1, 100, 3), (6, 7, 0, -1), (6, 2**63 + 1, 100, 2**63 - 1)]
    trace = read(zstandard.compress(b"".join(struct.pack("<IQIq", *record) for record in records) + b"\0"))
    assert [(row[0], *row[2:]) for row in rows_of(trace)] == [
        (5, str(2**63 + 1), 100),
        (6, str(2**63 + 1), 100),
    ]
    assert set(trace.skipped) == {"a size of 0", "a record that is cut short"}


def test_umass(read):
    trace = read("9.5 10.0.0.1 10.0.0.2 GETVIDEO abc 10.0.0.3 \n8.5 10.0.0.1 10.0.0.4 LLNWD d-e 10.0.0.3 ")
    assert [row[:3] for row in rows_of(trace)] == [(8.5, "10.0.0.4", "d-e"), (9.5, "10.0.0.2", "abc")]


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress, bz2.compress, lzma.compress])
def test_compressed_files_may_be_joined_but_not_cut(read, pack):
    packed = pack(CSV[:60].encode()) + pack(CSV[60:].encode())
    assert rows_of(read(packed)) == ROWS
    with pytest.raises(TraceError, match="cannot be read"):
        read(packed[:-12])


def test_a_web_log_keeps_only_what_a_cache_could_serve(read):
    answers = [
        ("GET /a?user=ann&CMCD=x", 200, 900),
        ("GET /a", 206, 5),
        ("GET /a", 304, 0),
        ("POST /a", 200, 1),
        ("GET /gone", 404, 1),
        ("\\x16\\x03", 400, 0),
    ]
    lines = [
        f'h - - [01/Jul/1995:00:00:01 -0400] "{ask} HTTP/1.0" {status} {size}'
        for ask, status, size in answers
    ]
    trace = read("\n".join([*lines, "worker exited"]))
    assert [row[1:] for row in rows_of(trace)] == [("ann", "/a", 900), ("h", "/a", 900), ("h", "/a", 900)]
    assert {reason: skipped.rows for reason, skipped in trace.skipped.items()} == {
        "not a line of an access log": 1,
        "not a GET": 2,
        "answered with an error or a redirect": 1,
    }


def test_signed_urls_can_be_one_object(read):
    assert read("url\n/a?sig=1\n/a?sig=2\nWho? What?\n", drop_query=True).objects == ["/a", "Who? What?"]


def test_files_of_different_formats_merge_by_time(tmp_path):
    (tmp_path / "new").write_text("\n".join(LOGS["nginx"][2](*row) for row in ROWS[1:]))
    (tmp_path / "empty").write_text("")
    (tmp_path / "old").write_text("\n".join(CSV.splitlines()[:2]))
    assert rows_of(read_trace([tmp_path / "new", tmp_path / "empty", tmp_path / "old"])) == ROWS


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("umass-youtube-2007-06-06.dat", (5771, 598, 4513)),
        ("movietweetings.csv", (100_000, 16_554, 10_506)),
        ("movietweetings-fortnight.csv", (7163, 3153, 2261)),
        ("movielens.csv", (100_836, 610, 9724)),
        ("nasa-1995-07-01.csv", (8976, 916, 803)),
    ],
)
def test_real_traces_have_their_published_counts(traces, name, counts):
    summary = read_trace(traces / name).summary()
    assert (summary["requests"], summary["users"], summary["objects"], summary["skipped"]) == (*counts, 0)
