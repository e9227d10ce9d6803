"""Replay against servers that are slow, wrong or broken."""

import json
import signal
import subprocess
import threading
import time
from collections import Counter

import pytest

from cellcache_loadgen.launch import CELLCACHE
from cellcache_loadgen.replay import ReplayError, ReplaySettings, replay
from cellcache_loadgen.traces import generate, read_trace
from cellcache_loadgen.traces.writing import write_trace
from tests.support.command import environment, reserved_port


def load(server, requests=20, **settings):
    trace = generate(requests=requests, objects=5, size=3000)
    return replay(
        trace, ReplaySettings(**{"target": server.url, "train": 0, "objects": "synthetic"} | settings)
    )


def stalling_once():
    """Answers at once, but for one second at its hundredth request."""
    lock = threading.Lock()
    count = iter(range(10**6))

    def answer(request):
        with lock:
            if next(count) == 100:
                time.sleep(1)
        request.send(request.body())

    return answer


@pytest.mark.parametrize("concurrency", [None, 1])
def test_a_stall_of_a_second_shows_in_the_open_loop_p99(serve, concurrency):
    result = load(serve(stalling_once()), requests=400, rate=200, concurrency=concurrency)
    assert result.errors == 0
    assert result.latency_ms["p99"] > 900
    assert max(point["p99_ms"] for point in result.details["timeline"]) > 900


def test_a_closed_loop_hides_the_same_stall(serve):
    latency = load(serve(stalling_once()), requests=400, concurrency=1).latency_ms
    assert latency["p99"] < 900 < latency["max"]


def test_speed_follows_the_traces_times(serve, tmp_path):
    (tmp_path / "trace").write_text("time,object\n1000,a\n1001,b\n1060,c\n")
    settings = ReplaySettings(target=serve().url, train=0, speed=100, objects="synthetic")
    timeline = replay(read_trace(tmp_path / "trace"), settings).details["timeline"]
    assert [(point["time"], point["requests"]) for point in timeline] == [(0, 2), (0.5, 1)]


def cut_short(request):
    request.send(request.body()[:-1], content_length=3000)
    request.close_connection = True


def not_http(request):
    request.wfile.write(b"SSH-2.0\r\n")


@pytest.mark.parametrize(
    ("answer", "kind"),
    [
        (lambda request: request.send(request.body()[:-1] + b"?"), "wrong body"),
        (lambda request: request.send(request.body()[:-1]), "wrong body"),
        (cut_short, "cut short"),
        (not_http, "not HTTP"),
        (lambda request: request.send(b"", 503), "status 503"),
        (lambda request: request.send(b"", 302, location="/elsewhere"), "status 302"),
        (lambda request: None, "timed out"),
    ],
)
def test_each_failure_is_counted_by_name(serve, answer, kind):
    result = load(serve(answer), requests=4, timeout=1 if kind == "timed out" else 30)
    assert (result.requests, result.details["errors_by_kind"]) == (4, {kind: 4})
    assert result.details["failed"]


def chunked(request):
    body = request.body()
    framed = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (body[:9], body[9:], b""))
    request.send(framed, content_length=None, transfer_encoding="chunked")


def until_closed(request):
    request.send(request.body(), content_length=None, connection="close")


def closing_unannounced(request):
    request.send(request.body())
    request.close_connection = True


@pytest.mark.parametrize("answer", [chunked, until_closed, closing_unannounced])
def test_every_way_to_end_a_body(serve, answer):
    result = load(serve(answer), concurrency=2)
    assert (result.details["verified"]["exact"], result.served_bytes) == (20, 60_000)


def test_processes_send_each_row_once(serve):
    server = serve()
    result = load(server, requests=101, processes=2)
    trace = generate(requests=101, objects=5, size=3000)
    assert Counter(server.asked) == Counter(trace.keys()[number] for number in trace.object)
    assert (result.requests, result.errors) == (101, 0) and result.latency_ms["p50"] > 0


def test_another_caches_hits_are_read_from_its_headers(serve):
    def answer(request):
        known = request.server.asked.count(request.path) > 1
        request.send(request.body(), x_cache_status="HIT" if known else "MISS")

    assert load(serve(answer), concurrency=1).misses == 5
    assert load(serve()).gdr is None


def test_a_logs_own_paths_are_asked_for_and_compared_by_version(serve, tmp_path):
    def answer(request):
        changing = b"%d" % len(request.server.asked)
        match request.path:
            case "/caf%C3%A9.mp4?q=1":
                request.send(b"same", etag='"1"')
            case "/clock":
                request.send(changing)
            case "/liar":
                request.send(changing, etag='"1"')
            case _:
                request.send(b"", 404)

    (tmp_path / "trace").write_text("url\n" + "http://a.example/café.mp4?q=1\n/clock\n/liar\n" * 2, "utf-8")
    result = replay(
        read_trace(tmp_path / "trace"), ReplaySettings(target=serve(answer).url, train=0, concurrency=1)
    )
    assert result.details["verified"] == {"exact": 0, "consistent": 1, "uncompared": 4}
    assert result.details["wrong_bodies"] == 1


def test_refusals_name_the_cause(serve):
    stranger = serve(lambda request: request.send(b"no", 404))
    with reserved_port() as port:
        for settings, message in [
            ({"target": stranger.url}, "neither synthetic objects nor the trace's own"),
            ({"controller": stranger.url}, "no cellcache controller"),
            ({"controller": f"127.0.0.1:{port}"}, "no controller answers"),
            ({"target": f"127.0.0.1:{port}"}, "cannot be reached"),
            ({"target": "ftp://127.0.0.1"}, "not a usable URL"),
            ({"target": stranger.url, "rate": 1, "speed": 1}, "one of them"),
            ({"target": stranger.url, "faults": ["explode:cell-1@1s"]}, "not understood"),
            ({"ready_file": "nowhere.json"}, "--ready-file"),
        ]:
            with pytest.raises(ReplayError, match=message):
                replay(generate(requests=4), ReplaySettings(**settings))


def test_a_threshold_sets_the_exit_status(serve, cellcache, tmp_path):
    write_trace(generate(requests=10, size=10), tmp_path / "t.csv")
    run = cellcache("replay", "t.csv", "--target", serve().url, "--max-p99", 0, "--html", "page.html")
    assert run.returncode == 3 and "--max-p99" in run.stderr
    assert "5 requests" in run.stdout and "Latency" in (tmp_path / "page.html").read_text()


def test_the_page_never_replaces_the_trace(cellcache, tmp_path):
    write_trace(generate(requests=10), tmp_path / "t.csv")
    with reserved_port() as port:
        refusal = cellcache("replay", "t.csv", "--target", f"127.0.0.1:{port}", "--html", "t.csv").refusal()
    assert "is the trace itself" in refusal


def test_ctrl_c_still_reports(serve, tmp_path, wait_until):
    server = serve()
    write_trace(generate(requests=5000, size=10), tmp_path / "t.csv")
    command = [*CELLCACHE, "replay", "t.csv", f"--target={server.url}", "--train=0", "--rate=50", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE) as process:
        try:
            wait_until(lambda: len(server.asked) > 20, "the load to begin")
            process.send_signal(signal.SIGINT)
            result = json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()
    assert process.returncode == 130
    assert result["interrupted"] and 0 < result["requests"] < 5000 and result["errors"] == 0
