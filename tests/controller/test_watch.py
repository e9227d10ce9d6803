"""The redirect and the steering manifests, as a player meets them."""

import re
import socket
from urllib.parse import urlsplit

import pytest

from tests.controller.stand_ins import running_stage
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with running_stage(tmp_path_factory.mktemp("controller"), heartbeat_seconds=1) as stage:
        for x in (0, 1000, 2000):
            stage.join(position=[x, 0], range=100)
        yield stage


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_the_redirect_keeps_the_path_and_query_and_allows_any_page(stage, method):
    cell = stage.cells[1]
    response = stage.controller.request(
        method, "/watch/a%20b/c%2Fd.mp4?v=1&cellcache-x=990&user=ann&cellcache-y=5"
    )
    assert response.status_code == 307
    assert response.headers["location"] == f"{cell.url}/public/a%20b/c%2Fd.mp4?v=1&user=ann"
    assert response.headers["access-control-allow-origin"] == "*"
    assert response.headers["cache-control"] == "no-store"
    assert response.headers["date"].endswith("GMT")


def test_redirects_and_refusals_on_one_connection_come_in_order(stage):
    targets = ["/watch/a", "/watch/a/../b", "/watch/b", "/health", "/watch/c"]
    requests = "".join(f"GET {target} HTTP/1.1\r\nHost: here\r\n\r\n" for target in targets)
    url = urlsplit(stage.controller.url)
    with socket.create_connection((url.hostname, url.port), timeout=60) as connection:
        connection.sendall(f"{requests}GET /watch/d HTTP/1.1\r\nConnection: close\r\n\r\n".encode())
        answers = connection.makefile().read()
    assert re.findall(r"HTTP/1.1 (\d+)", answers) == ["307", "400", "307", "200", "307", "307"]
    assert re.findall(r"location: .*/public/(.)", answers) == list("abcd")


def test_hints_may_be_headers_and_a_peer_gets_the_peer_address(stage):
    hints = {"Cellcache-X": "2000", "Cellcache-Y": "0", "Cellcache-Network": "peer"}
    assert stage.controller.get("/watch/a", headers=hints).headers["location"] == f"{stage.cells[2].url}/a"


def test_a_user_is_the_same_by_parameter_and_by_cmcd_session(stage):
    for user in "abcdef":
        by_session = stage.sent_to("/b.mp4", headers={"CMCD-Session": f'sid="{user}"'})
        assert by_session == stage.sent_to(f"/a.mp4?user={user}") == stage.read(f"/v1/users/{user}")["cell"]


@pytest.mark.parametrize("route", ["/watch/a.mp4", "/steering/hls"])
def test_a_preflight_is_answered_here(stage, route):
    response = stage.controller.request("OPTIONS", route, headers={"Access-Control-Request-Headers": "range"})
    assert response.status_code == 204
    assert response.headers["access-control-allow-headers"] == "range"


@pytest.mark.parametrize(
    ("target", "status"),
    [
        ("/a/%2e%2e/b", 400),
        ("/a?cellcache-x=1", 422),
        ("/a?cellcache-x=nan&cellcache-y=0", 422),
        ("/" + "a" * 9000, 414),
    ],
    ids=["climbing", "half a position", "not finite", "too long"],
)
def test_a_bad_request_gets_a_problem_that_a_page_can_read(stage, target, status):
    response = stage.controller.get(f"/watch{target}")
    assert (response.status_code, response.json()["status"]) == (status, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert response.headers["access-control-allow-origin"] == "*"


def test_a_steering_manifest_clones_the_playlist_onto_the_users_cell(stage):
    first = stage.sent_to("/show/index.m3u8?user=ann")
    manifest = stage.read("/steering/hls?user=ann&path=/show/index.m3u8&_HLS_pathway=%22.%22")
    assert (manifest["VERSION"], manifest["PATHWAY-PRIORITY"][0], manifest["PATHWAY-PRIORITY"][-1]) == (
        1,
        first,
        ".",
    )
    assert sorted(manifest["PATHWAY-CLONES"], key=lambda clone: clone["ID"]) == [
        {"BASE-ID": ".", "ID": cell.id, "URI-REPLACEMENT": {"HOST": cell.url.removeprefix("http://")}}
        for cell in stage.cells
    ]


def test_players_ask_again_soon_while_a_cell_restarts(stage):
    def seen():
        return stage.read("/health")["live_cells"], stage.read("/steering/hls")["TTL"]

    assert seen() == (3, 10)
    cell = stage.cells[0]
    cell.said = cell.said | {"stopping": True}
    cell.beat()
    assert seen() == (2, 2)
    cell.said = cell.said | {"stopping": False, "boot": "second"}
    wait_until(lambda: stage.states()[cell.id] == "live")
    assert seen() == (3, 10)


def test_players_and_users_leave_a_cell_that_falls_silent(stage):
    def priority():
        return stage.read("/steering/dash?_DASH_pathway=%22cell-1,cell-2%22")["PATHWAY-PRIORITY"]

    assert [priority()[0] for _ in range(5)] == ["cell-2"] * 5
    stage.cells[1].away = True
    wait_until(lambda: stage.states()["cell-2"] == "silent")
    assert set(priority()) == {"cell-1", "cell-3", "cellcache"}
    assert {stage.sent_to(f"/a?user={n}") for n in range(30)} == {"cell-1", "cell-3"}
    stage.cells[1].away = False
    stage.cells[1].beat()
    assert stage.sent_to("/a?cellcache-x=1000&cellcache-y=0") == "cell-2"
