"""Logs as servers, proxies and CDNs write them, bare and inside other programs' lines."""

import json

import pytest

from cellcache_loadgen.traces import TraceError

T = 1773482401
"""14 March 2026, 10:00:01 UTC."""
CLF = "[14/Mar/2026:10:00:01 +0000]"
ISO = "2026-03-14T10:00:01"
ASK = "GET /v/a.mp4?q=hd HTTP/1.1"
COMBINED = f'192.0.2.1 - - {CLF} "{ASK}" 206 9000 "-" "Player/1.0 (TV; x)"'
PROXIED = COMBINED.replace("192.0.2.1", "10.0.0.9")
CADDY = {
    "request": {
        "remote_ip": "10.0.0.9",
        "client_ip": "192.0.2.1",
        "method": "GET",
        "host": "cdn.example",
        "uri": "/v/a.mp4?q=hd",
        "headers": {"Range": ["bytes=5000-"], "Content-Length": ["3"]},
    },
    "bytes_read": 0,
    "user_id": "",
    "size": 9000,
    "status": 206,
    "resp_headers": {"Content-Range": ["bytes 5000-19999/20000"], "Date": ["Sun, 15 Mar 2026"]},
}

# Each line is 192.0.2.1 being sent 9,000 bytes: from byte 5,000 if the format can tell, of 20,000 if it can.
LINES = {
    "nginx": (COMBINED, 0, 9000),
    "nginx with Range": (f'{COMBINED} "-" "bytes=5000-13999"', 5000, 14_000),
    "nginx with Content-Range": (f'{PROXIED} "192.0.2.1, 10.0.0.8" "bytes 5000-19999/20000"', 5000, 20_000),
    "lighttpd": (COMBINED.replace("- -", "cdn.example -"), 0, 9000),
    "traefik": (f'{COMBINED} 7 "video@docker" "http://10.0.0.5:80" 3ms', 0, 9000),
    "ingress-nginx": (f"{COMBINED} 412 0.003 [default-video-80] [] 10.0.0.5:80 9000 0.003 206 9f2c", 0, 9000),
    "varnishncsa": (COMBINED.replace("/v/", "http://cdn.example/v/"), 0, 9000),
    "lancache": (
        f'[steam] 10.0.0.9 / 192.0.2.1 - - {CLF} "{ASK}" 206 9000 "-" "x" "HIT" "cdn.example" "bytes=5000-"',
        5000,
        14_000,
    ),
    "haproxy": (
        "10.0.0.9:50001 [14/Mar/2026:10:00:01.000] fe~ be/s1 0/0/1/2/+30 206 9300 - - ---- 1/1/0/0/0 0/0"
        f' {{cdn.example|192.0.2.1|bytes=5000-13999}} {{}} "{ASK}"',
        5000,
        14_000,
    ),
    "traffic server": (
        f"{T}.000 3 192.0.2.1 TCP_HIT/206 9000 GET http://cdn.example/v/a.mp4?q=hd - NONE/- video/mp4",
        0,
        9000,
    ),
    "traffic control": (
        f'{T}.000 chi=192.0.2.1 url=http://cdn.example/v/a.mp4?q=hd cqhm=GET pssc=206 b=9000 uas="a b=1"'
        ' range="bytes=5000-13999"',
        5000,
        14_000,
    ),
    "logfmt": (f"time={ISO}Z ip=192.0.2.1:4 path=/v/a.mp4?q=hd status=206 bytes=9000", 0, 9000),
    "s3": (
        f'own films {CLF} 192.0.2.1 arn:aws:iam::1:user/signer R1 REST.GET.OBJECT v/a.mp4 "GET'
        ' /films/v/a.mp4?q=hd HTTP/1.1" 206 - 9000 20000 10 9 "-" "Player/1.0" -',
        0,
        20_000,
    ),
    "application load balancer": (
        f"h2 {ISO}.000000Z app/lb/50dc 192.0.2.1:2817 10.0.0.1:80 0.000 0.001 0.000 206 206 34 9000"
        ' "GET https://cdn.example:443/v/a.mp4?q=hd HTTP/2.0" "Player/1.0" - - arn "Root=1" "-" "-" 0',
        0,
        9000,
    ),
    "classic load balancer": (
        f"{ISO}.000000Z lb 192.0.2.1:2817 10.0.0.1:80 0.00007 0.001 0.00005 206 206 0 9000"
        ' "GET http://cdn.example:80/v/a.mp4?q=hd HTTP/1.1" "Player/1.0" - -',
        0,
        9000,
    ),
    "bunny": (
        f"HIT|206|{T}000|9000|390|192.0.2.1|-|https://z.example/v/a.mp4?q=hd|DE|P/1 (x)|32b6|DE",
        0,
        9000,
    ),
    "akamai": (
        f"1 123456 1239f220 {T} 9000 192.0.2.1 206 HTTPS cdn.example GET v/a.mp4 443 9000 video/mp4 P%2F1 0"
        " TLSv1 20000 20000 232 0 q=hd - en-US - 5000-13999 - -",
        5000,
        20_000,
    ),
    "akamai as JSON": (
        {
            "reqTimeSec": f"{T}",
            "bytes": "9000",
            "cliIP": "192.0.2.1",
            "statusCode": "206",
            "reqHost": "cdn.example",
        }
        | {"reqPath": "v/a.mp4", "objSize": "20000", "queryStr": "q=hd", "range": "5000-13999"},
        5000,
        20_000,
    ),
    "caddy": ({"ts": T, **CADDY}, 5000, 20_000),
    "caddy's console": (
        f"2026/03/14 10:00:01.000\t\x1b[34mINFO\x1b[0m\thandled request\t{json.dumps(CADDY)}",
        5000,
        20_000,
    ),
    "traefik as JSON": (
        {"ClientAddr": "[2001:db8::1]:5", "request_X-Forwarded-For": "192.0.2.1", "StartUTC": f"{ISO}Z"}
        | {"RequestPath": "/v/a.mp4?q=hd", "RequestContentSize": 0, "DownstreamContentSize": 9000}
        | {"DownstreamStatus": 206, "request_Range": "bytes=5000-"},
        5000,
        14_000,
    ),
    "nginx as JSON": (
        {"@timestamp": f"{ISO}+00:00", "remote_addr": "10.0.0.9", "http_x_forwarded_for": "192.0.2.1:99"}
        | {"uri": "/v/a.mp4", "request": ASK, "status": 206, "size": 9000, "request_time": 0.2}
        | {
            "http_range": "bytes=-9000",
            "content_length": "",
            "sent_http_content_range": "bytes 5000-13999/14000",
        },
        5000,
        14_000,
    ),
    "a cell": (
        {"v": 1, "time": T, "user": "192.0.2.1", "object": "/v/a.mp4?q=hd", "size": 20_000, "status": 206}
        | {"bytes": 9000, "range_start": 5000, "range_end": 13_999},
        5000,
        20_000,
    ),
}
WRAPPERS = {
    "nothing": lambda line: line,
    "docker": lambda line: json.dumps({"log": f"{line}\n", "stream": "stdout", "time": f"{ISO}.5Z"}),
    "compose": lambda line: f"\x1b[36mweb-1  | \x1b[0m{ISO}.123456789Z {line}",
    "kubernetes": lambda line: f"{ISO}.5Z stdout F {line}",
    "syslog": lambda line: f"Mar  4 10:00:01 box web[70]: {line}",
    "fastly's syslog": lambda line: f"<134>{ISO}Z cache-fra1 logs[62]: {line}",
    "RFC 5424 in docker": lambda line: json.dumps({"log": f'<134>1 {ISO}Z box web 7 - [a b="c"] {line}'}),
}


def request_in(trace, row=0):
    start, stop = trace.spans()
    name = trace.object[row]
    return (
        trace.time[row],
        trace.users[trace.user[row]],
        trace.objects[name],
        start[row],
        stop[row],
        trace.sizes[name],
    )


def text_of(kind):
    line = LINES[kind][0]
    return line if isinstance(line, str) else json.dumps(line)


@pytest.mark.parametrize(
    ("kind", "wrapper"),
    [(kind, "nothing") for kind in LINES]
    + [
        (kind, wrapper)
        for kind in ("nginx", "caddy", "classic load balancer")
        for wrapper in list(WRAPPERS)[1:]
    ]
    + [(kind, "syslog") for kind in ("haproxy", "bunny", "traffic control", "s3")],
)
def test_a_line_gives_its_request(read, kind, wrapper):
    _, start, size = LINES[kind]
    trace = read(WRAPPERS[wrapper](text_of(kind)) + "\n")
    assert request_in(trace) == (T, "192.0.2.1", "/v/a.mp4?q=hd", start, start + 9000, size)


def test_other_services_in_a_compose_log_do_not_decide_its_format(read):
    lines = ['app-1  | {"level": "info", "msg": "tick"}'] * 5 + [f"web-1  | {COMBINED}"] * 2
    trace = read("\n".join(lines))
    assert (trace.formats, len(trace)) == (("access-log",), 2)
    assert any("5 of 7 rows could not be read" in warning for warning in trace.warnings)


@pytest.mark.parametrize("status", ["0", "000", "-1", "-", "101", "404", "499", "600", "999", "1000"])
def test_a_status_outside_success_is_skipped(read, status):
    assert len(read(f"{COMBINED}\n{COMBINED.replace(' 206 ', f' {status} ')}")) == 1
    if status != "-":
        assert len(read(f"url,status\n/a,200\n/b,{status}")) == 1


def test_a_servers_own_address_after_the_agent_is_no_viewer(read):
    assert len(read(f'{COMBINED} "10.0.0.5"\n{PROXIED} "10.0.0.5"').users) == 2


def test_a_doubt_about_which_number_is_the_bytes_sent_is_told(read):
    [warning] = read(COMBINED.replace("206 9000", "200 412 9000")).warnings
    assert "--log-format" in warning


def test_a_records_own_message_is_no_wrapper(read):
    assert read('{"log": "access", "message": "served", "url": "/a"}').objects == ["/a"]


def test_a_table_may_call_its_viewers_hosts(read):
    trace = read("host,url,bytes\n192.0.2.1,/a,5\npc.example,/a,5\n")
    assert (trace.users, trace.objects) == (["192.0.2.1", "pc.example"], ["/a"])


def test_wowza_counts_each_byte_of_a_playback_once(read):
    events = [
        ("publish", 7, 0), ("play", 8, 0), ("stop", 8, 300), ("play", 8, 300), ("stop", 8, 500),
        ("destroy", 8, 500), ("destroy", 9, 70), ("destroy", 7, 3),
    ]  # fmt: skip
    head = "#Fields: date\ttime\ttz\tx-event\tc-client-id\tx-sname\tsc-stream-bytes\n"
    trace = read(head + "".join(f"2026-03-14\t11:00:01\tCET\t{e}\t{c}\tlive\t{n}\n" for e, c, n in events))
    assert [request_in(trace, row)[:5] for row in range(len(trace))] == [
        (T, "8", "/live", 0, 300),
        (T, "8", "/live", 300, 500),
        (T, "9", "/live", 0, 70),
    ]


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            "$time_local $http_x_forwarded_for $request $status $body_bytes_sent $request_time $http_range",
            f"{CLF[1:-1]} 192.0.2.1, 10.0.0.8 {ASK} 206 9000 0.2 bytes=5000-",
        ),
        (
            "log_format video escape=json '$msec\\t${remote_addr}:$remote_port\\t$uri$is_args$args'\n"
            """    '\\t"$http_user_agent"\\t$status\\t$body_bytes_sent\\t$http_range\\t$http_referer';""",
            f'{T}.000\t192.0.2.1:5\t/v/a.mp4?q=hd\t"a \\"b\\""\t206\t9000\tbytes=5000-\t',
        ),
        (
            '"$time_iso8601" $remote_addr|$scheme://$host$request_uri|$status|$bytes_sent|"$http_range"',
            f'Mar 14 10:00:01 box nginx: "{ISO}+00:00" 192.0.2.1|https://cdn.example/v/a.mp4?q=hd|206|9300|'
            '"bytes=5000-13999"',
        ),
    ],
)
def test_the_operators_own_log_format(read, log_format, line):
    assert request_in(read(line, log_format=log_format)) == (
        T,
        "192.0.2.1",
        "/v/a.mp4?q=hd",
        5000,
        14_000,
        14_000,
    )


def test_columns_name_the_variables_of_a_log(read):
    assert read(COMBINED, columns="user=http_user_agent").users == ["Player/1.0 (TV; x)"]
    assert read(COMBINED, columns="size=").sizes is None
    assert read("/a ann", log_format="$uri $cookie_id", columns="user=cookie_id").users == ["ann"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "user=viewer"}, "'viewer'.*'remote_addr'"),
        ({"columns": "object=7"}, "names and no numbers"),
        ({"log_format": "%h %l %u"}, "no nginx variable"),
        ({"log_format": "$status"}, "--columns object="),
        ({"log_format": "$status $request_uri"}, "line 1: not a line of the --log-format"),
        ({"log_format": "combined", "format": "csv"}, "one of them"),
    ],
)
def test_an_option_that_cannot_work_is_refused(read, options, message):
    with pytest.raises(TraceError, match=message):
        read(COMBINED, **options)
