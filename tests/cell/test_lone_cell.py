"""One cell before an origin: its settings, its limits and its guards."""

import json
import resource
import signal
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import httpx
import hypothesis
import psutil
import schemathesis
from schemathesis.checks import not_a_server_error

from cellcache.sizes import GIB, KIB, MIB
from tests.cell.conftest import TOKEN
from tests.cell.scripted_origin import scripted_origin


def raw(cell, request):
    """Send bytes that no client library would, and read until the cell closes."""
    with socket.create_connection(("127.0.0.1", urlsplit(cell.url).port), timeout=30) as connection:
        connection.sendall(request)
        return b"".join(iter(lambda: connection.recv(1 << 16), b""))


def status_of(cell, target, extra=""):
    host = "" if "Host" in extra else "Host: a\r\n"
    return int(raw(cell, f"GET {target} HTTP/1.1\r\nConnection: close\r\n{host}{extra}\r\n".encode())[9:12])


def test_an_https_origin_with_a_base_path_a_host_and_headers(start_cell, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=videos.test"
    names = ["-addext", "subjectAltName=DNS:videos.test", "-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with scripted_origin(tls) as origin:
        film = origin.publish("/bucket/a.mp4?signature=1", 100, headers={})
        settings = {"origin": f"{origin.url}/bucket", "origin_host": "videos.test"}
        settings |= {"origin_headers": {"X-Key": "k"}, "ignore_query": ["signature"], "default_lifetime": 600}
        cell = start_cell(**settings, tls_ca=certificate)
        assert cell.get("/a.mp4?signature=1", token=True).content == film.body
        assert cell.get("/a.mp4?signature=2").content == film.body
        [(_, headers, _)] = film.requests
        assert (headers["Host"], headers["X-Key"], headers["Authorization"]) == ("videos.test", "k", None)

        distrustful = start_cell(**settings, state_dir=tmp_path / "other")
        assert "TLS" in distrustful.get("/a.mp4").json()["detail"]
    assert TOKEN not in cell.log()


def test_nothing_sends_a_cell_to_another_host_or_out_of_its_base_path(start_cell, origin):
    cell = start_cell(origin=f"{origin.url}/base")
    with scripted_origin() as other:
        host = urlsplit(other.url).netloc
        origin.publish("/base/moved", status=302, headers={"Location": f"{other.url}/x"})
        origin.publish("/base/segment", 10)
        assert status_of(cell, "/moved") == 302
        assert status_of(cell, "/segment", f'CMCD-Request: nor="{other.url}/x"\r\n') == 200
        for target in [f"{other.url}/x", f"//{host}/x", f"/@{host}/x", f"/\\{host}/x"]:
            assert status_of(cell, target, f"Host: {host}\r\nX-Forwarded-Host: {host}\r\n") == 404
        for target in ["/../x", "/a/%2e%2E/x", "/..%2fx", "/..\\x", "/..;/x", "/a%00", "*"]:
            assert status_of(cell, target) == 400
        assert not other.targets
    assert all(target.startswith("/base/") for target in origin.targets)


def test_a_misbehaving_origin_gets_a_gateway_error(start_cell, origin):
    cell = start_cell(origin=origin.url, origin_timeout=1)
    part = b'HTTP/1.1 206 Partial Content\r\nETag: "a"\r\nContent-Length: 2\r\nContent-Range: %b\r\n\r\nab'
    answers = [
        b"",
        b"not HTTP\r\n\r\n",
        b"HTTP/1.1 304 Not Modified\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: x\r\n\r\n",
    ]
    answers += [part % span for span in (b"bytes 5-6/9", b"bytes 0-8/9", b"bytes 0-1/1", b"nonsense")]
    answers += [b"HTTP/1.1 200 OK\r\nX-Long: %b\r\n\r\n" % (b"x" * 100 * KIB)]
    for number, answer in enumerate(answers):
        origin.publish(f"/{number}", raw=answer)
        response = cell.get(f"/{number}")
        assert (response.status_code, response.headers["content-type"]) == (
            502,
            "application/problem+json",
        ), answer
    origin.publish("/silent", 10, hold_at=0)
    assert cell.get("/silent").status_code == 504


def test_a_lost_block_of_an_object_without_ranges_is_downloaded_again(start_cell, origin):
    cell = start_cell(origin=origin.url, memory=0)
    for habits in [{}, {"tagged": False}, {"tagged": False, "length": False}]:
        path = f"/{len(habits)}"
        film = origin.publish(path, 3 * MIB + 5, ranges=False, **habits)
        cell.get(path)
        cell.settle()
        for file in cell.state_dir.glob("pieces/*/*00000002.home"):
            file.unlink()
        assert cell.get(path).content == film.body
        assert len(film.requests) == 2


def test_an_object_larger_than_the_spool_passes_through(start_cell, origin):
    cell = start_cell(origin=origin.url, spool="1MiB")
    for length in (True, False):
        film = origin.publish(f"/{length}", 8 * MIB, ranges=False, tagged=False, length=length)
        assert cell.get(f"/{length}").content == film.body
    cell.settle()
    assert cell.stats()["pieces"] == 0


def test_overload_gets_a_503_and_a_stalled_viewer_holds_back_no_other(start_cell, origin, wait_until):
    cell = start_cell(origin=origin.url, max_requests=2)
    film, slow = origin.publish("/film", 40 * MIB), origin.publish("/slow", 10, hold_at=0)
    with httpx.stream("GET", cell.url + "/film") as stalled, ThreadPoolExecutor() as viewers:
        assert stalled.status_code == 200
        assert cell.get("/film").content == film.body
        wait_until(lambda: "in_progress 1.0" in cell.get("/_cellcache/metrics").text)
        waiting = viewers.submit(cell.get, "/slow")
        wait_until(lambda: slow.requests)
        refused = cell.get("/another")
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        slow.release.set()
        assert waiting.result().content == slow.body
    wait_until(lambda: "in_progress 0.0" in cell.get("/_cellcache/metrics").text)


def test_hits_on_a_kept_connection_equal_those_on_a_closing_one(start_cell, origin, tmp_path, cellcache):
    log = tmp_path / "access.jsonl"
    cell = start_cell(origin=origin.url, access_log=log, user_from=["cookie:id", "cmcd"])
    film = origin.publish("/film", 5000)
    cell.get("/film", headers={"Cookie": "a=b; id=ann"})
    cell.settle()
    for extra in [{}, {"Range": "bytes=10-19"}, {"Range": "bytes=-5"}]:
        extra = extra | {"CMCD-Session": 'sid="s1"'}
        kept, closing = (
            cell.get("/film", headers=extra | {"Connection": how}) for how in ("keep-alive", "close")
        )
        assert (kept.status_code, kept.content) == (closing.status_code, closing.content)
        assert dict(kept.headers, age="", connection="") == dict(closing.headers, age="", connection="")

    origin.publish("/cold", body=b"<cold>")
    ask = b"GET %b HTTP/1.1\r\nHost: a\r\n%b\r\n"
    piped = raw(
        cell, ask % (b"/film", b"") + ask % (b"/cold", b"") + ask % (b"/film", b"Connection: close\r\n")
    )
    assert piped.index(film.body) < piped.index(b"<cold>") < piped.rindex(film.body)

    cell.post("/_cellcache/flush", token=True)
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert [(entry["user"], entry["cache"]) for entry in entries[:3]] == [
        ("ann", "miss"),
        *[("s1", "hit")] * 2,
    ]
    assert sum(entry["bytes"] for entry in entries) == cell.stats()["counters"]["served_bytes"]
    assert cellcache("simulate", log, "--train", 0, "--json").json()["requests"] == len(entries) == 10


def test_guards_and_limits_hold_under_a_memory_cap(start_cell, origin):
    cell = start_cell(origin=origin.url, max_body="1MiB")
    cap = psutil.Process(cell.pid).memory_info().data + GIB // 2
    resource.prlimit(cell.pid, resource.RLIMIT_DATA, (cap, cap))
    for method, route in [
        ("GET", "stats"),
        *[("POST", name) for name in ("peer", "orders", "preload", "flush")],
    ]:
        for headers in [{}, {"Authorization": "Bearer wrong"}]:
            assert cell.request(method, f"/_cellcache/{route}", headers=headers).status_code == 401
    assert cell.post("/_cellcache/peer", token=True, content=b"\x93junk").status_code == 400
    assert cell.post("/_cellcache/peer", token=True, content=bytes(17 * MIB)).status_code == 413
    assert status_of(cell, "/a", f"X-Long: {'x' * 70 * KIB}\r\n") == 431
    assert status_of(cell, "/" + "a" * 9000) == 414
    assert (
        raw(cell, b"POST /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 99999999999\r\n\r\n")[
            9:12
        ]
        == b"413"
    )
    assert cell.post("/a", content=(bytes(MIB) for _ in range(3))).status_code == 413
    assert cell.get("/_cellcache/health").is_success


def test_schemathesis_finds_no_server_error(start_cell, origin):
    cell = start_cell(origin=origin.url)
    schema = schemathesis.openapi.from_url(f"{cell.url}/_cellcache/openapi.json")
    # A drawn charter would name peers and an origin outside this test.
    for found in schema.exclude(path="/_cellcache/orders").get_all_operations():
        modes = [found.ok().as_strategy(generation_mode=mode) for mode in schemathesis.GenerationMode]

        @hypothesis.settings(
            max_examples=15,
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(hypothesis.strategies.one_of(modes))
        def holds(case):
            case.call_and_validate(headers={"Authorization": f"Bearer {TOKEN}"}, checks=[not_a_server_error])

        holds()


def test_bad_settings_give_one_line(cellcache, start_cell, origin, tmp_path):
    cell = start_cell(origin=origin.url)
    serve = ["serve", "cell", "--port", 0, "--origin", origin.url]
    assert "another cell is using" in cellcache(*serve, "--state-dir", cell.state_dir).refusal()
    assert "no source of users" in cellcache(*serve, "--user-from", "guess").refusal()
    assert "--controller" in cellcache("serve", "cell").refusal()


def test_a_hot_block_keeps_its_bytes_for_ranges_and_for_a_viewer_that_lags(start_cell, origin):
    film = origin.publish("/hot.mp4", MIB)
    cell = start_cell(origin=origin.url)
    for _ in range(8):
        assert cell.get("/hot.mp4").content == film.body
    assert cell.get("/hot.mp4", headers={"Range": "bytes=70001-900000"}).content == film.body[70001:900001]

    # More than the socket holds is asked for before any is read.
    request = b"GET /hot.mp4 HTTP/1.1\r\nHost: a\r\n\r\n"
    answers = raw(cell, request * 11 + request.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
    bodies = [answer.partition(b"\r\n\r\n")[2] for answer in answers.split(b"HTTP/1.1 200 OK")[1:]]
    assert bodies == [film.body] * 12
    assert len(film.requests) == 1


def test_a_revalidation_outlasts_a_restart(start_cell, origin):
    film = origin.publish("/a.mp4", 100 * KIB, headers={"Cache-Control": "max-age=0"})
    cell = start_cell(origin=origin.url)
    cell.get("/a.mp4")
    film.headers = {"Cache-Control": "max-age=3600"}
    assert "fwd-status=304" in cell.get("/a.mp4").headers["cache-status"]
    cell.kill(signal.SIGTERM)
    cell.start()
    assert cell.get("/a.mp4").content == film.body
    assert len(film.requests) == 2


def test_after_a_change_of_origin_only_what_the_new_one_confirms_is_served(start_cell, origin):
    origin.publish("/same.mp4", 100)
    origin.publish("/other.mp4", body=b"old")
    cell = start_cell(origin=origin.url)
    assert [cell.get(path).status_code for path in ("/same.mp4", "/other.mp4")] == [200, 200]
    cell.kill(signal.SIGTERM)
    with scripted_origin() as moved:
        same = moved.publish("/same.mp4", 100)
        moved.publish("/other.mp4", body=b"new")
        cell = start_cell(origin=moved.url)
        assert cell.get("/other.mp4").content == b"new"
        cell.kill(signal.SIGTERM)
        cell.start()
        assert [cell.get("/same.mp4").content for _ in range(2)] == [same.body] * 2
        assert (len(same.requests), same.bytes_sent) == (1, 0)
