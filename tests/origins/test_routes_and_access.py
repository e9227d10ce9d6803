"""Several origins behind one pool, and content that only some viewers may have."""

import json
import time

import httpx
import pytest

from cellcache import downloads
from cellcache.sizes import MIB
from tests.origins.stage import as_toml, running_stage
from tests.origins.untidy import HOUR, LONG_AGO, Answer, as_file, content, untidy_origin
from tests.support.command import run_cellcache
from tests.support.waiting import wait_until

FILM = content("film", 2 * MIB + 5)
GUARDED = {"ignore_query": ["sig", "expires"], "check_access": True}


@pytest.fixture(scope="module")
def second():
    with untidy_origin() as origin:
        yield origin


@pytest.fixture(scope="module")
def stage(second, tmp_path_factory):
    routes = as_toml(
        {"name": "school", "host": "school.test", "origin": second.url},
        {"prefix": "/archive/", "origin": f"{second.url}/old", "strip_prefix": True},
        {"prefix": "/paid/", "access_lifetime": 600, **GUARDED},
        {"prefix": "/course/", "access_lifetime": 600, "access_scope": "title", **GUARDED},
        {"prefix": "/lenient/", "access_offline": "allow", **GUARDED},
        {"prefix": "/careless/", "ignore_query": ["sig"]},
    )
    folder = tmp_path_factory.mktemp("routes")
    with untidy_origin() as origin, running_stage(origin, folder, routes, access_log=folder / "log") as stage:
        yield stage


@pytest.fixture
def origin(stage):
    return stage.origin


def publish_signed(origin, path, body=FILM, refusal=None):
    """As with a presigned URL, a signature is good for a GET only."""

    def answer(asked):
        given = (
            asked.query.get("sig") or asked.headers.get("Authorization") or asked.headers.get("Cookie", "")
        )
        if (
            "good" not in given
            or float(asked.query.get("expires", "inf")) < time.time()
            or asked.method != "GET"
        ):
            return refusal(asked) if refusal else Answer(403, HOUR, b"no")
        return as_file(asked, body)

    origin.on(path, answer)


def test_host_and_prefix_choose_the_origin_and_their_objects_never_meet(stage, origin, second):
    expected = {
        ("/same.mp4", "unknown.test"): origin.publish("/same.mp4", 1000, tag='"alike"'),
        ("/same.mp4", "school.test:8001"): second.publish("/same.mp4", 1000, tag='"alike"'),
        ("/archive/same.mp4", "cell"): second.publish("/old/same.mp4", 1000, tag='"alike"'),
    }
    for (path, host), body in expected.items():
        assert {view.content for view in stage.views(path, 3, host=host)} == {body}
    redirect = stage.pool.controller.get("/watch/same.mp4", headers={"Host": "school.test"})
    assert (
        httpx.get(redirect.headers["location"], trust_env=False).content
        == expected["/same.mp4", "school.test:8001"]
    )
    assert (origin.sent["/same.mp4"], second.sent["/same.mp4"], second.sent["/old/same.mp4"]) == (1000,) * 3

    assert "from 3 cells" in stage.operate("purge", "http://school.test/same.mp4").stdout
    for path, host in expected:
        stage.get(path, host=host)
    assert (origin.sent["/same.mp4"], second.sent["/same.mp4"], second.sent["/old/same.mp4"]) == (
        1000,
        2000,
        1000,
    )


def test_preload_logs_and_metrics_know_the_route(stage, second):
    second.publish(
        "/maths/index.m3u8", body=b"#EXTM3U\n#EXTINF:2,\n0.ts\n#EXTINF:2,\n/maths/1.ts\n#EXT-X-ENDLIST\n"
    )
    segments = [second.publish(f"/maths/{n}.ts", 5000) for n in (0, 1)]
    assert stage.preload("http://school.test/maths/index.m3u8")["done"] == 3
    assert [stage.get(f"/maths/{n}.ts", host="school.test").content for n in (0, 1)] == segments
    assert second.sent["/maths/0.ts"] + second.sent["/maths/1.ts"] == 10_000
    cell = stage.cells("/maths/1.ts", "school.test")[0]
    cell.post("/_cellcache/flush", token=True)
    rows = map(json.loads, (stage.config.parent / "log").read_text().splitlines())
    assert {row["route"] for row in rows if "/maths/1.ts" in str(row)} == {"school"}
    assert 'cellcache_route_served_bytes_total{route="school"}' in cell.get("/_cellcache/metrics").text


def test_routes_change_without_a_restart_and_a_wrong_one_changes_nothing(stage, origin, second):
    ours, theirs, kept = (
        origin.publish("/new/a.mp4", 9),
        second.publish("/new/a.mp4", 9),
        stage.config.read_text(),
    )
    assert stage.get("/new/a.mp4").content == ours
    try:
        stage.config.write_text(kept + as_toml({"prefix": "/new/", "origin": second.url}))
        wait_until(
            lambda: {view.content for view in stage.views("/new/a.mp4", 3)} == {theirs}, "the new route"
        )
        stage.config.write_text(kept + as_toml({"prefix": "/new/", "origin": "nowhere"}))
        line = f"line {len(kept.splitlines()) + 3}: origin"
        wait_until(lambda: line in (stage.pool.stats()["route_failure"] or ""), "the refusal")
        assert line in stage.operate("status").stdout
        assert stage.pool.cells[0].get("/new/a.mp4").content == theirs
        assert line in run_cellcache("up", "--config", stage.config, cwd=stage.config.parent).refusal()
    finally:
        stage.config.write_text(kept)
    wait_until(lambda: {view.content for view in stage.views("/new/a.mp4", 3)} == {ours}, "the old route")
    assert (origin.sent["/new/a.mp4"], second.sent["/new/a.mp4"]) == (9, 9)


def test_a_lone_cell_with_no_default_origin_answers_421(second, start_cell, tmp_path):
    body = second.publish("/lone.mp4", 9)
    (tmp_path / "routes.toml").write_text(as_toml({"host": "a.test", "origin": second.url}))
    cell = start_cell(config=tmp_path / "routes.toml")
    assert cell.get("/lone.mp4", headers={"Host": "a.test"}).content == body
    assert cell.get("/lone.mp4", headers={"Host": second.url.removeprefix("http://")}).status_code == 421
    assert len(second.requests("/lone.mp4")) == 1


def test_an_ignored_query_without_a_check_is_warned_of(stage):
    [warning] = [line for line in stage.pool.controller.log().splitlines() if "--check-access" in line][:1]
    assert "/careless/" in warning


@pytest.mark.parametrize("carrier", ["query", "cookie", "authorization"])
def test_two_valid_viewers_cost_one_copy_and_any_other_gets_the_origins_refusal(stage, origin, carrier):
    path = f"/paid/{carrier}.mp4"
    publish_signed(origin, path)

    def views(credential, count=3):
        if carrier == "query":
            return stage.views(f"{path}?sig={credential}", count)
        return stage.views(path, count, **{carrier: credential})

    assert {view.content for view in views("good-1") + views("good-2", 6)} == {FILM}
    assert origin.sent[path] == len(FILM)
    assert len(origin.requests(path)) == 6  # one for each viewer at each cell
    refused = (
        views("bad") + stage.views(path, 3) + stage.views(f"{path}?sig=good&expires=1", 3, range="bytes=9-")
    )
    assert {(view.status_code, view.content) for view in refused} == {(403, b"no")}
    cell = stage.cells(path)[0]
    assert (
        cell.request("HEAD", path).status_code
        == cell.get(path, headers={"If-None-Match": "*"}).status_code
        == 403
    )


def test_a_yes_ends_when_the_signature_expires(stage, origin):
    publish_signed(origin, "/paid/brief.mp4", b"12345")
    cell = stage.cells("/paid/brief.mp4")[0]
    target = f"/paid/brief.mp4?sig=good&expires={int(time.time()) + 4}"
    assert cell.get(target).content == b"12345"
    wait_until(lambda: cell.get(target).status_code == 403, "the signature to expire", timeout=30)


def test_a_trailer_in_the_place_of_a_refusal_opens_nothing_and_replaces_nothing(stage, origin):
    publish_signed(origin, "/paid/trailer.mp4", refusal=lambda asked: as_file(asked, b"buy it"))
    assert stage.get("/paid/trailer.mp4?sig=good").content == FILM
    assert {view.content for view in stage.views("/paid/trailer.mp4", 3)} == {b"buy it"}
    assert {view.content for view in stage.views("/paid/trailer.mp4?sig=good-2", 3)} == {FILM}
    assert origin.sent["/paid/trailer.mp4"] < len(FILM) + 100


@pytest.mark.parametrize("directive", ["no-cache", "max-age=60"])
def test_an_older_trailers_304_opens_nothing_where_files_have_only_dates(stage, origin, directive):
    def answer(asked):
        body, day = (FILM, "08") if "good" in asked.target else (b"buy it", "01")
        found = as_file(asked, body, HOUR | {"Last-Modified": LONG_AGO.replace("01", day)}, tag=None)
        return Answer(304) if found.status == 304 else found  # a 304 need not repeat the date

    origin.on(path := f"/paid/dated-{directive}.mp4", answer)
    assert stage.get(f"{path}?sig=good").content == FILM
    stage.pool.settle()
    assert {view.content for view in stage.views(path, 3, cache_control=directive)} == {b"buy it"}
    assert {view.content for view in stage.views(f"{path}?sig=good-2", 3, cache_control=directive)} == {FILM}
    assert origin.sent[path] < len(FILM) + 100


def test_a_signed_playlist_is_its_viewers_own(stage, origin):
    origin.on(
        "/paid/own.m3u8", lambda asked: as_file(asked, f"#EXTM3U\n0.ts?sig={asked.query['sig']}\n".encode())
    )
    for signature in "good-1", "good-2":
        assert signature in stage.get(f"/paid/own.m3u8?sig={signature}").text


def test_one_yes_covers_a_title_where_the_operator_says_so(stage, origin):
    paths = ["/course/one/0.ts", "/course/one/1.ts", "/course/two/0.ts"]
    cell = stage.cells(paths[0])[0]
    for path in paths:
        publish_signed(origin, path, b"12345")
        cell.get(f"{path}?sig=good-1")
    assert [cell.get(f"{path}?sig=good-2").content for path in paths] == [b"12345"] * 3
    assert [len(origin.requests(path)) for path in paths] == [2, 1, 2]


@pytest.mark.parametrize(("folder", "status"), [("paid", 502), ("lenient", 200)])
def test_with_the_origin_away_a_viewer_is_refused_unless_the_route_allows(stage, origin, folder, status):
    publish_signed(origin, path := f"/{folder}/away.mp4", b"12345")
    stage.get(f"{path}?sig=good-1")
    origin.on(path, lambda _: None)
    assert {view.status_code for view in stage.views(f"{path}?sig=good-2", 3)} == {status}


def test_the_packet_routes_are_checked_too(stage, origin):
    publish_signed(origin, "/paid/packets.mp4")
    stage.views("/paid/packets.mp4?sig=good", 3)
    cell = stage.cells("/paid/packets.mp4")[0]

    def ask(route, target, **more):
        return cell.get(route, params={"target": target, "block": 0, **more})

    version = ask(downloads.OBJECT_ROUTE, "/paid/packets.mp4?sig=good").json()["version"]
    for route in (
        downloads.OBJECT_ROUTE,
        downloads.FRAGMENT_ROUTE,
        downloads.MINT_ROUTE,
        downloads.CHECKSUM_ROUTE,
    ):
        targets = "/paid/packets.mp4?sig=good-2", "/paid/packets.mp4?sig=bad", "/paid/packets.mp4"
        good, *bad = (ask(route, target, version=version, symbols=4, ids="0") for target in targets)
        assert (good.is_success, {each.status_code for each in bad}) == (True, {403})
    assert origin.sent["/paid/packets.mp4"] < len(FILM) + 100
