"""`cellcache check` against origins with known habits."""

import itertools
import json
import tomllib

import pytest

from cellcache.http.routes import Routes
from cellcache_cli.main import main
from tests.origins.untidy import HOUR, LONG_AGO, Answer, as_file, content, untidy_origin
from tests.support.command import reserved_port

FILM = content("film", 3_000_000)


@pytest.fixture(scope="module")
def origin():
    with untidy_origin() as server:
        yield server


@pytest.fixture
def check(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main(["check", *arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed
        return json.loads(printed.out) if "--json" in arguments else printed.out + printed.err

    return run


def test_a_tidy_file_needs_no_route_and_costs_a_few_kilobytes(origin, check):
    origin.publish("/tidy/a.mp4", body=FILM)
    said = check(f"{origin.url}/tidy/a.mp4")
    assert "cached for 3,600 s" in said
    assert "No setting would cache more" in said
    assert origin.sent["/tidy/a.mp4"] <= 4096


def test_the_printed_route_mends_a_signed_redirect_that_sets_a_cookie(origin, check):
    storage = origin.url.replace("127.0.0.1", "localhost")
    moved = Answer(302, {"Location": f"{storage}/stored.mp4"})
    origin.on("/paid/a.mp4", lambda asked: moved if asked.query.get("token") == "t" else Answer(403))
    origin.publish("/stored.mp4", body=FILM, headers=HOUR | {"Set-Cookie": "node=1"})
    said = check(f"{origin.url}/paid/a.mp4?quality=hd&token=t", "-H", "Cookie: session=secret")
    assert "not cached: redirect" in said
    [route] = tomllib.loads(said[said.index("[[route]]") :])["route"]
    assert route == {
        "prefix": "/paid/",
        "origin": origin.url,
        "follow_redirects": ["localhost"],
        "ignore_query": ["token"],
        "check_access": True,
        "ignore_cookies": True,
    }
    assert Routes({}, [route]).read_target("/paid/a.mp4?quality=hd&token=u").key.endswith("?quality=hd")
    assert not any("Cookie" in asked.headers for asked in origin.requests("/stored.mp4"))


def test_no_route_is_promised_for_a_redirect_that_players_have_to_follow(origin, check):
    origin.on("/channel/1", lambda _: Answer(302, {"Location": "/stream/index.m3u8?token=secret"}))
    origin.publish("/stream/index.m3u8", body=b"#EXTM3U\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n")
    found = check(f"{origin.url}/channel/1", "--json")
    assert ([each["stored"] for each in found["objects"]], found["route"]) == ([False], None)
    assert f"{origin.url}/stream/index.m3u8 at a cell" in found["notes"][0]


def test_nodes_with_different_tags_call_for_immutable(origin, check):
    tags = itertools.cycle(['"one"', '"two"'])
    origin.on(
        "/nodes/a.mp4", lambda asked: as_file(asked, FILM, HOUR | {"Last-Modified": LONG_AGO}, next(tags))
    )
    found = check(f"{origin.url}/nodes/a.mp4", "--json")
    assert found["route"]["immutable"]
    assert (found["objects"][0]["lifetime"], found["objects"][0]["with_route"]["lifetime"]) == (3600, None)


def test_a_live_stream_is_followed_to_its_segments_and_never_called_immutable(origin, check):
    origin.publish("/live/all.m3u8", body=b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n")
    segments = "#EXTINF:2,\n1.ts\n#EXTINF:2,\nhttp://elsewhere.invalid/2.ts\n"
    origin.publish("/live/low.m3u8", body=f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}".encode())
    origin.publish("/live/1.ts", 5000, headers={})
    found = check(f"{origin.url}/live/all.m3u8", "--json")
    assert [each["url"].rpartition("/")[2] for each in found["objects"]] == ["all.m3u8", "low.m3u8", "1.ts"]
    assert found["route"] == {"prefix": "/live/", "origin": origin.url, "playlist_lifetime": 1}
    assert (found["objects"][2]["lifetime"], found["objects"][2]["guessed"]) == (3, True)


def test_what_no_setting_mends_is_said(origin, check):
    origin.publish("/private/a.mp4", 10, headers={"Cache-Control": "private"})
    assert "Only the origin can" in check(f"{origin.url}/private/a.mp4")
    origin.on("/locked.mp4", lambda _: Answer(401))
    assert "wants credentials" in check(f"{origin.url}/locked.mp4", status=1)
    assert "not an HTTP URL" in check("ftp://127.0.0.1/a.mp4", status=1)
    origin.on("/loop.mp4", lambda _: Answer(302, {"Location": "/loop.mp4"}))
    assert "redirected more than 5 times" in check(f"{origin.url}/loop.mp4", status=1)
    with reserved_port() as port:
        assert f"cannot fetch from 127.0.0.1:{port}" in check(f"http://127.0.0.1:{port}/a.mp4", status=1)


def test_a_refusal_says_whether_the_signature_was_wrong_or_not_handed_on(origin, check):
    playlist = Answer(200, HOUR, b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n")
    origin.on("/signed/all.m3u8", lambda asked: playlist if asked.query.get("token") == "t" else Answer(403))
    origin.on("/signed/low.m3u8", lambda _: Answer(403))
    assert "may have expired" in check(f"{origin.url}/signed/all.m3u8?token=old", status=1)
    assert "without its signature" in check(f"{origin.url}/signed/all.m3u8?token=t", status=1)
