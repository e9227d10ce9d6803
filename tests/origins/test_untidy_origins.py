"""Untidy origins and streams, and the rules of a shared cache, through cells away from the home."""

import gzip
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urljoin, urlsplit

import httpx
import pytest

from cellcache.sizes import KIB, MIB
from tests.origins.stage import as_toml, running_stage
from tests.origins.untidy import HOUR, LONG_AGO, Answer, as_file, content, untidy_origin
from tests.support.waiting import wait_until

FILM = content("film", 4 * MIB)
ENDED = "#EXT-X-ENDLIST\n"


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with untidy_origin() as origin:
        routes = as_toml(
            {"prefix": "/immutable/", "immutable": True},
            {"prefix": "/cookies/", "ignore_cookies": True},
            {"prefix": "/moved/", "follow_redirects": ["localhost"], "origin_headers": {"X-Key": "ours"}},
            {
                "prefix": "/firm/",
                "ignore_no_cache": True,
                "response_headers": {"X-Cache": "edge", "X-Node": ""},
            },
            {"prefix": "/proxied/", "origin": "http://origin.invalid", "origin_proxy": origin.url},
            {"prefix": "/basic/", "origin": origin.url.replace("://", "://ann:secret@")},
        )
        with running_stage(origin, tmp_path_factory.mktemp("untidy"), routes) as stage:
            yield stage


@pytest.fixture
def origin(stage):
    return stage.origin


@pytest.fixture
def path(request):
    return f"/{quote(request.node.name, safe='')}.mp4"


def playlist(*segments, end=ENDED):
    listed = "".join(f"#EXTINF:2,\n{segment}\n" for segment in segments)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{listed}{end}".encode()


def bodies(responses):
    return {(response.status_code, response.content) for response in responses}


@pytest.mark.parametrize("status", [429, 503])
def test_one_refused_range_is_tried_again_after_its_retry_after(stage, origin, path, status):
    film, times = content("long", 12 * MIB), []

    def answer(asked):
        times.append(time.monotonic())
        if len(times) == 2:
            return Answer(status, {"Retry-After": "1"})
        whole = as_file(asked, film)
        whole.break_after = 6 * MIB if len(times) == 1 else None
        return whole

    origin.on(path, answer)
    assert stage.get(path).content == film
    assert times[2] - times[1] >= 1
    assert len(film) <= origin.sent[path] <= len(film) + MIB


@pytest.mark.parametrize(("folder", "copies"), [("/immutable", 1), ("", 6)])
def test_downloads_finish_from_two_nodes_with_different_tags(stage, origin, path, folder, copies):
    tags, path = itertools.cycle(['"node-1"', '"node-2"']), folder + path
    origin.on(path, lambda asked: as_file(asked, FILM, HOUR | {"Last-Modified": LONG_AGO}, next(tags)))
    assert stage.get(path, range=f"bytes={MIB}-{2 * MIB - 1}").content == FILM[MIB : 2 * MIB]
    assert bodies(stage.views(path, 6)) == {(200, FILM)}
    assert origin.sent[path] <= copies * len(FILM) + (MIB if copies > 1 else 0)


def test_two_nodes_that_date_one_file_differently_cost_no_more_than_no_cache(stage, origin, path):
    dates = itertools.cycle([LONG_AGO, LONG_AGO.replace(":00 GMT", ":01 GMT")])
    origin.on(path, lambda asked: as_file(asked, FILM, HOUR | {"Last-Modified": next(dates)}, tag=None))
    assert stage.get(path, range=f"bytes={MIB}-{2 * MIB - 1}").content == FILM[MIB : 2 * MIB]
    assert bodies(stage.views(path, 3)) == {(200, FILM)}
    assert origin.sent[path] <= 3 * len(FILM) + MIB


@pytest.mark.parametrize("status", [400, 416, 501])
def test_an_origin_that_refuses_ranges_is_asked_for_the_whole(stage, origin, path, status):
    origin.on(path, lambda asked: Answer(status) if "Range" in asked.headers else Answer(200, HOUR, FILM))
    assert bodies(stage.views(path, 3)) == {(200, FILM)}
    assert origin.sent[path] == len(FILM)


def test_a_download_that_began_on_one_node_finishes_when_only_the_other_is_left(stage, origin, path):
    origin.publish(path, body=FILM, tag='"node-1"')
    assert stage.get(path, range=f"bytes=0-{MIB - 1}").content == FILM[:MIB]
    origin.publish(path, body=FILM, tag='"node-2"')
    assert bodies(stage.views(path, 3)) == {(200, FILM)}
    assert origin.sent[path] <= 3 * len(FILM)


def test_immutable_media_needs_no_lifetime_or_validator_and_its_playlist_still_does(stage, origin):
    origin.publish("/immutable/a.mp4", body=FILM, headers={"Cache-Control": "no-cache"}, tag=None)
    assert stage.get("/immutable/a.mp4", range=f"bytes={3 * MIB}-").content == FILM[3 * MIB :]
    assert bodies(stage.views("/immutable/a.mp4", 3, cache_control="no-cache")) == {(200, FILM)}
    assert origin.sent["/immutable/a.mp4"] == len(FILM)
    for edition in "1.ts", "2.ts":
        origin.publish("/immutable/live.m3u8", body=playlist(edition, end=""), headers={})
        assert edition in stage.get("/immutable/live.m3u8").text


@pytest.mark.parametrize(("folder", "copies"), [("/cookies", 1), ("", 6)])
def test_a_balancers_cookie_costs_no_more_than_no_cache(stage, origin, path, folder, copies):
    origin.publish(folder + path, body=FILM, headers=HOUR | {"Set-Cookie": "node=1"})
    views = stage.views(folder + path, 6)
    assert bodies(views) == {(200, FILM)}
    assert ["set-cookie" in view.headers for view in views] == [True] * copies + [False] * (6 - copies)
    assert origin.sent[folder + path] == copies * len(FILM)


def test_freshly_signed_redirects_cost_one_copy_and_carry_no_credentials(stage, origin):
    storage, signatures = origin.url.replace("127.0.0.1", "localhost"), itertools.count()
    moved = {"Cache-Control": "no-store"}
    origin.on(
        "/moved/a.mp4", lambda _: Answer(302, moved | {"Location": f"{storage}/a?s={next(signatures)}"})
    )
    origin.publish("/a", body=FILM)
    assert bodies(stage.views("/moved/a.mp4", 5, cookie="viewer=1")) == {(200, FILM)}
    assert origin.sent["/a"] == len(FILM)
    assert origin.requests("/moved/a.mp4")[0].headers["X-Key"] == "ours"
    assert not any("Cookie" in asked.headers or "X-Key" in asked.headers for asked in origin.requests("/a"))


@pytest.mark.parametrize(("entry", "status"), [("channel-1.m3u8", 302), ("index.m3u8", 200)])
def test_relative_segments_play_from_a_playlist_behind_a_redirect(stage, origin, entry, status):
    storage, folder = origin.url.replace("127.0.0.1", "localhost"), f"/storage-{status}"
    origin.publish(f"{folder}/index.m3u8", body=playlist("0.ts"))
    segment = origin.publish(f"{folder}/0.ts", 5)
    origin.on(f"/moved/{entry}", lambda _: Answer(302, {"Location": f"{storage}{folder}/index.m3u8"}))
    if entry == "index.m3u8":  # this origin redirects each of its files
        origin.on("/moved/0.ts", lambda _: Answer(302, {"Location": f"{storage}{folder}/0.ts"}))
    with httpx.Client(trust_env=False, follow_redirects=True) as player:
        listing = player.get(f"{stage.cells(f'/moved/{entry}')[0].url}/moved/{entry}")
        assert player.get(urljoin(str(listing.url), listing.text.splitlines()[-2])).content == segment
    assert ([*listing.history, listing][0].status_code, origin.sent[f"{folder}/0.ts"]) == (status, 5)


def test_a_redirect_to_an_unnamed_host_is_passed_on_and_a_loop_ends(stage, origin):
    origin.on("/moved/away.mp4", lambda _: Answer(302, {"Location": f"{origin.url}/unnamed"}))
    assert stage.get("/moved/away.mp4").headers["location"] == f"{origin.url}/unnamed"
    assert not origin.requests("/unnamed")
    loop = origin.url.replace("127.0.0.1", "localhost") + "/moved/loop.mp4"
    origin.on("/moved/loop.mp4", lambda _: Answer(307, {"Location": loop}))
    assert stage.get("/moved/loop.mp4").status_code == 502
    assert len(origin.requests("/moved/loop.mp4")) == 6


@pytest.mark.parametrize("built_from_host", [False, True])
def test_segments_with_absolute_urls_come_through_the_cell_once(stage, origin, built_from_host):
    folder = f"/absolute-{built_from_host}"
    segment = origin.publish(f"{folder}/0.ts", 100 * KIB)

    def answer(asked):
        base = f"http://{asked.headers['Host']}" if built_from_host else origin.url
        return as_file(asked, playlist(f"{base}{folder}/0.ts"))

    origin.on(f"{folder}/index.m3u8", answer)
    for cell, view in zip(
        stage.cells(f"{folder}/index.m3u8"), stage.views(f"{folder}/index.m3u8", 3), strict=True
    ):
        url = urljoin(str(view.url), view.text.splitlines()[-2])
        assert url.startswith(cell.url)
        assert cell.get(url.removeprefix(cell.url)).content == segment
    assert origin.sent[f"{folder}/0.ts"] == len(segment)


@pytest.mark.parametrize("lifetime", [1, 60])
def test_thirty_players_who_ask_too_early_cost_one_request(stage, origin, path, lifetime):
    origin.on(path, lambda _: Answer(404, {"Cache-Control": f"max-age={lifetime}"}, b"not yet"))
    cells, began = stage.cells(path), time.monotonic()
    with ThreadPoolExecutor(30) as players:
        views = list(players.map(lambda cell: cell.get(path), cells * 10))
    views.append(cells[0].get(path, headers={"Range": "bytes=2-3", "If-None-Match": "*"}))
    expiries = (time.monotonic() - began) // lifetime  # none, unless the machine is slow
    assert bodies(views) == {(404, b"not yet")}
    assert 7 <= origin.sent[path] <= 7 * (1 + expiries)


def test_an_endless_response_stops_with_its_viewer_and_the_next_gets_the_present(stage, origin):
    clock, stopped = itertools.count(), threading.Event()

    def broadcast():
        try:
            while True:
                yield b"%08d" % next(clock) * 512
                time.sleep(0.005)
        finally:
            stopped.set()

    def tune_in(cell):
        with httpx.stream("GET", f"{cell.url}/radio.ts", trust_env=False, timeout=60) as response:
            return int(next(response.iter_bytes(8)))

    origin.on("/radio.ts", lambda _: Answer(200, {"Content-Type": "video/mp2t"}, broadcast()))
    first, second, _ = stage.cells("/radio.ts")
    assert tune_in(first) == 0
    assert stopped.wait(60)
    present = next(clock)
    assert origin.sent["/radio.ts"] == present * 4096
    assert tune_in(second) > present


def test_a_restarted_encoders_segments_replace_the_old_ones_and_a_finished_streams_stay(stage, origin):
    old = origin.publish("/encoder/0.ts", 50_000, headers={}, tag=None)
    origin.publish("/encoder/index.m3u8", body=playlist("0.ts", end=""), headers={})
    origin.publish("/recorded/index.m3u8", body=playlist("0.ts"), headers={})
    origin.publish("/recorded/0.ts", 50_000, headers={}, tag=None)
    for path in "/encoder/index.m3u8", "/recorded/index.m3u8":
        stage.views(path, 3)
    assert stage.get("/encoder/0.ts").content == old
    stage.get("/recorded/0.ts")
    new = origin.publish("/encoder/0.ts", body=old[::-1], headers={}, tag=None)
    time.sleep(5)  # the encoder's pause
    before = origin.sent["/encoder/0.ts"]
    assert bodies(stage.views("/encoder/0.ts", 3)) == {(200, new)}
    assert len(new) <= origin.sent["/encoder/0.ts"] - before <= 3 * len(new)
    stage.views("/recorded/0.ts", 3)
    assert origin.sent["/recorded/0.ts"] == 50_000


@pytest.mark.parametrize("name", ["long.m3u8", "long-with-no-extension"])
def test_a_long_live_playlist_is_fetched_whole_and_compressed(stage, origin, name):
    editions, served = itertools.count(), set()

    def answer(asked):
        first = next(editions)
        served.add(
            body := playlist(*(f"{'segment-' * 20}{n}.ts" for n in range(first, first + 7000)), end="")
        )
        headers = {"Content-Type": "application/vnd.apple.mpegurl", "Cache-Control": "no-cache"}
        if "gzip" not in asked.headers.get("Accept-Encoding", "") or "Range" in asked.headers:
            return as_file(asked, body, headers)
        return Answer(
            200, headers | {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"}, gzip.compress(body)
        )

    origin.on(f"/{name}", answer)
    cell = stage.cells(f"/{name}")[0]
    first = cell.get(f"/{name}").content
    before = origin.sent[f"/{name}"] * ("." not in name)  # only the first answer tells that it is a playlist
    reloads = [cell.get(f"/{name}", headers={"Accept-Encoding": "identity"}) for _ in range(3)]
    assert len(first) > MIB
    assert len({first, *(reload.content for reload in reloads)} & served) == 4
    assert not any("content-encoding" in reload.headers for reload in reloads)
    assert origin.sent[f"/{name}"] - before < len(first) / 10


@pytest.mark.parametrize("directive", ["private", "no-store"])
def test_a_range_of_an_unstorable_object_has_one_content_range(stage, origin, path, directive):
    body = origin.publish(path, 100_000, headers={"Cache-Control": directive})
    for view in stage.views(path, 3, range="bytes=0-"):
        assert (view.content, view.headers.get_list("content-range")) == (body, ["bytes 0-99999/100000"])
    assert (len(origin.requests(path)), origin.sent[path]) == (3, 3 * len(body))


@pytest.mark.parametrize("directive", ["private", "max-age=3600"])
@pytest.mark.parametrize("condition", [{"if_none_match": '"a"'}, {"if_modified_since": LONG_AGO}])
def test_a_viewer_who_revalidates_what_the_pool_lacks_costs_no_content(
    stage, origin, path, directive, condition
):
    origin.publish(
        path, body=FILM, headers={"Cache-Control": directive, "Last-Modified": LONG_AGO}, tag='"a"'
    )
    assert bodies(stage.views(path, 3, **condition)) == {(304, b"")}
    assert origin.sent[path] == 0
    assert bodies(stage.views(path, 2, if_none_match='"old"')) == {(200, FILM)}
    assert origin.sent[path] == len(FILM) * (2 if directive == "private" else 1)


def test_one_viewers_304_is_not_the_answer_to_those_who_waited_for_it(stage, origin, path):
    def answer(asked):
        time.sleep(0.3 * ("If-None-Match" in asked.headers))  # so that the others come meanwhile
        return as_file(asked, FILM, tag='"a"')

    origin.on(path, answer)
    cells = stage.cells(path)
    with ThreadPoolExecutor(7) as viewers:
        first = viewers.submit(cells[0].get, path, headers={"If-None-Match": '"a"'})
        wait_until(lambda: origin.requests(path), "the first request")
        assert bodies(viewers.map(lambda cell: cell.get(path), cells * 2)) == {(200, FILM)}
    assert (first.result().status_code, origin.sent[path]) == (304, len(FILM))


def test_resuming_an_unstorable_download_costs_only_the_rest(stage, origin, path):
    origin.publish(path, body=FILM, headers={"Cache-Control": "private"}, tag='"a"')
    assert bodies(stage.views(path, 3, range=f"bytes={MIB}-", if_range='"a"')) == {(206, FILM[MIB:])}
    assert (len(origin.requests(path)), origin.sent[path]) == (3, 9 * MIB)
    assert bodies(stage.views(path, 3, range=f"bytes={MIB}-", if_range='"old"')) == {(200, FILM)}


def test_only_if_cached_never_reaches_the_origin_for_an_unstorable_object(stage, origin, path):
    origin.publish(path, 5, headers={"Cache-Control": "private"})
    stage.get(path)
    assert {view.status_code for view in stage.views(path, 3, cache_control="only-if-cached")} == {504}
    assert origin.sent[path] == 5


def test_an_answer_made_from_a_cookie_is_not_reused(stage, origin):
    origin.on("/whoami", lambda asked: Answer(200, {}, asked.headers["Cookie"].encode()))
    names = [f"user={n}" for n in range(10)]
    cell = stage.cells("/whoami")[0]
    with ThreadPoolExecutor(5) as viewers:
        assert (
            list(viewers.map(lambda name: cell.get("/whoami", headers={"Cookie": name}).text, names)) == names
        )
    assert origin.sent["/whoami"] == 60


@pytest.mark.parametrize(
    ("headers", "copies"),
    [
        ({"CDN-Cache-Control": "no-store", "Cache-Control": "max-age=3600"}, 3),
        ({"CDN-Cache-Control": "max-age=0", "Expires": "Thu, 18 Aug 2050 02:01:18 GMT"}, 3),
        ({"CDN-Cache-Control": "max-age=3600", "Cache-Control": "no-store"}, 1),
        ({"Expires": "Thu, 18 Aug 2050 02:01:18 GMT"}, 1),
        ({"Expires": "Thu, 18 Aug 2050 02:01:18 AEST"}, 3),
        ({"Expires": "2050-08-18T02:01:18Z"}, 3),
        ({"Cache-Control": "max-age=3600, no-store, must-understand"}, 1),
    ],
)
def test_the_origins_word_decides_on_reuse(stage, origin, path, headers, copies):
    origin.on(path, lambda _: Answer(200, headers, b"12345"))
    assert bodies(stage.views(path, 3)) == {(200, b"12345")}
    assert origin.sent[path] == 5 * copies


@pytest.mark.parametrize(
    ("status", "directives", "requests"),
    [
        *((status, "max-age=3600", 1) for status in (203, 204, 299, 301, 302, 410, 500, 599)),
        (599, "max-age=3600, must-understand", 3),
        (404, "public", 3),
    ],
)
def test_any_status_with_a_lifetime_is_stored(stage, origin, path, status, directives, requests):
    body = b"" if status == 204 else b"12345"
    origin.on(path, lambda _: Answer(status, {"Cache-Control": directives, "Location": "/there"}, body))
    views = stage.views(path, 3)
    assert bodies(views) == {(status, body)}
    assert {view.headers["location"] for view in views} == {"/there"}
    assert (len(origin.requests(path)), origin.sent[path]) == (requests, requests * len(body))


@pytest.mark.parametrize("lifetime", [3600, 0])
def test_a_cookie_goes_to_the_viewer_who_caused_the_fetch_and_to_no_other(stage, origin, path, lifetime):
    visits, headers = itertools.count(), {"Cache-Control": f"public, max-age={lifetime}"}
    origin.on(path, lambda asked: as_file(asked, b"12345", headers | {"Set-Cookie": f"visit={next(visits)}"}))
    first = stage.get(path)
    stage.pool.settle()  # only a stored copy can be revalidated
    cookies = [view.headers.get("set-cookie") for view in (first, *stage.views(path, 2))]
    assert cookies == (["visit=0", None, None] if lifetime else ["visit=0", "visit=1", "visit=2"])
    assert origin.sent[path] == 5


def test_the_origin_answers_a_preflight_where_it_has_an_answer(stage, origin):
    allowed = {"Access-Control-Allow-Origin": "https://app.test", "Access-Control-Allow-Credentials": "true"}
    origin.on(
        "/cors/a.mp4", lambda _: Answer(204, allowed | {"Access-Control-Allow-Headers": "authorization"})
    )
    asking = {"Origin": "https://app.test", "Access-Control-Request-Method": "GET"}
    asking["Access-Control-Request-Headers"] = "authorization,cmcd-request"
    cell = stage.cells("/cors/a.mp4")[0]
    own, other = (cell.request("OPTIONS", path, headers=asking) for path in ("/cors/a.mp4", "/no-cors/a.mp4"))
    assert allowed.items() <= {name.title(): value for name, value in own.headers.items()}.items()
    assert own.headers["access-control-allow-headers"] == "authorization, cmcd-request"
    assert (other.status_code, other.headers["access-control-allow-origin"]) == (204, "*")
    assert origin.sent["/cors/a.mp4"] == 0


def test_values_that_differ_in_spaces_or_lines_are_one_variant(stage, origin, path):
    origin.publish(path, 5, headers=HOUR | {"Vary": "Flavour"})
    spellings = [[("Flavour", "a,b")], [("Flavour", "a ,  b")], [("Flavour", "a"), ("Flavour", "b")]]
    for cell, lines in zip(stage.cells(path), spellings, strict=True):
        assert cell.get(path, headers=lines).status_code == 200
    assert origin.sent[path] == 5
    stage.get(path, flavour="b,a")
    assert origin.sent[path] == 10


def test_interim_responses_and_end_to_end_fields_are_passed_on(stage, origin, path):
    early = b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n"
    origin.on(
        path, lambda _: Answer(200, HOUR | {"Content-MD5": "gnzLDuqKcGxMNKFokfhOew=="}, b"12345", early)
    )
    answer = stage.exchange(path, "GET {} HTTP/1.1\r\nHost: cell\r\nConnection: close\r\n\r\n")
    assert answer.lower().startswith(early.lower() + b"http/1.1 200")
    assert {view.headers["content-md5"] for view in stage.views(path, 3)} == {"gnzLDuqKcGxMNKFokfhOew=="}
    assert "content-md5" not in stage.get(path, range="bytes=1-2").headers
    assert origin.sent[path] == 5


@pytest.mark.parametrize(
    ("directive", "status"), [("public", 200), ("must-revalidate", 504), ("no-cache", 504)]
)
def test_a_stale_object_stands_in_for_a_dropped_connection(stage, origin, directive, status):
    path = f"/dropped-{directive}"
    origin.publish(path, 5, headers={"Cache-Control": f"max-age=0, {directive}"})
    stage.get(path)
    stage.pool.settle()
    origin.on(path, lambda _: None)
    assert {view.status_code for view in stage.views(path, 3)} == {status}
    assert origin.sent[path] == 5


def test_old_and_odd_clients_get_their_answers(stage, origin, path):
    origin.on(path, lambda _: Answer(200, HOUR | {"Date": None}, iter([b"123", b"45"])))
    head, _, body = stage.exchange(path, "GET {} HTTP/1.0\r\n\r\n").partition(b"\r\n\r\n")
    assert (b"chunked" in head, b"\r\ndate: " in head, body) == (False, True, b"12345")
    assert stage.exchange(path, "GET {} HTTP/1.1\r\nHost: a\r\n\r\n", half_close=True).endswith(b"12345")
    for hosts in "", "Host: a\r\nHost: b\r\n":
        assert stage.exchange(path, f"GET {{}} HTTP/1.1\r\n{hosts}\r\n").startswith(b"HTTP/1.1 400")
    assert origin.sent[path] == 5
    origin.on("/echo", lambda asked: Answer(200, {}, asked.body))
    upgrade = "Connection: Upgrade, HTTP2-Settings, close\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n"
    answer = stage.exchange(
        "/echo", f"POST {{}} HTTP/1.1\r\nHost: a\r\n{upgrade}Content-Length: 4\r\n\r\nping"
    )
    assert answer.endswith(b"\r\n\r\nping")
    assert origin.sent["/echo"] == 4
    origin.on("/undated", lambda _: Answer(200, {"Cache-Control": "no-store", "Date": None}))
    assert "date" in stage.get("/undated").headers


def test_a_cold_head_fetches_no_content(stage, origin, path):
    origin.publish(path, body=FILM)
    assert stage.cells(path)[0].request("HEAD", path).headers["content-length"] == str(len(FILM))
    assert origin.sent[path] == 0


@pytest.mark.parametrize("other", [False, True])
def test_the_range_that_cmcd_names_is_prefetched(stage, origin, path, other):
    film, following = content("long", 12 * MIB), f"/next{path}" if other else path
    origin.publish(path, body=film)
    origin.publish(following, body=film)
    part = f"{8 * MIB}-{9 * MIB - 1}"
    data = f'nrr="{part}"' + f',nor="{quote(following, safe="")}"' * other
    stage.get(path, range=f"bytes=0-{MIB - 1}", cmcd_request=data)
    ask = {"range": f"bytes={part}", "cache_control": "only-if-cached"}
    wait_until(lambda: stage.get(following, **ask).status_code == 206, "the prefetch")
    assert sum(origin.sent[each] for each in {path, following}) == 2 * MIB


def test_a_preload_that_cannot_be_stored_fails_with_the_cause_and_status_counts_it(stage, origin, path):
    origin.publish(path, 100_000, headers=HOUR | {"Set-Cookie": "node=1"})
    job = stage.preload(path)
    assert (job["state"], job["done"]) == ("failed", 0)
    assert "--ignore-cookies" in job["failures"][0]["reason"]
    assert origin.sent[path] <= 100_000
    before = stage.pool.stats()["not_stored"].get("set-cookie", 0)
    stage.views(path, 3)
    assert stage.pool.stats()["not_stored"]["set-cookie"] == before + 300_000
    assert "set-cookie (the origin sets a cookie" in stage.operate("status").stdout


def test_a_preload_knows_a_playlist_by_its_type_and_reads_its_variables_and_gaps(stage, origin):
    hls = HOUR | {"Content-Type": "application/vnd.apple.mpegurl"}
    master = b'#EXTM3U\n#EXT-X-DEFINE:NAME="part",VALUE="act"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow\n'
    origin.publish("/typed/watch", body=master, headers=hls)
    listed = playlist("{$part}-0.ts", "#EXT-X-GAP\nmissing.ts", "{$part}-2.ts")
    defined = listed.replace(b"#EXT-X-TARGET", b'#EXT-X-DEFINE:IMPORT="part"\n#EXT-X-TARGET')
    origin.publish("/typed/low", body=defined, headers=hls)
    segments = [origin.publish(f"/typed/act-{n}.ts", 10_000) for n in (0, 2)]
    job = stage.preload("/typed/watch")
    assert (job["state"], job["objects"]) == ("done", 4)
    assert [stage.get(f"/typed/act-{n}.ts").content for n in (0, 2)] == segments
    assert origin.sent_under("/typed/act") == 20_000


def test_a_forward_proxy_is_the_way_out(stage, origin):
    body = origin.publish("/proxied/a.mp4", 5)
    assert bodies(stage.views("/proxied/a.mp4", 3)) == {(200, body)}
    assert [urlsplit(asked.target).netloc for asked in origin.requests("/proxied/a.mp4")] == [
        "origin.invalid"
    ]
    assert origin.sent["/proxied/a.mp4"] == 5


def test_the_origins_password_takes_the_place_of_a_viewers_authorization(stage, origin):
    body = origin.publish("/basic/a.mp4", 5)
    assert bodies(stage.views("/basic/a.mp4", 3, authorization="Bearer viewer")) == {(200, body)}
    assert [asked.headers["Authorization"] for asked in origin.requests("/basic/a.mp4")] == [
        "Basic YW5uOnNlY3JldA=="
    ]
    assert origin.sent["/basic/a.mp4"] == 5


def test_a_route_can_ignore_a_reload_and_set_headers(stage, origin):
    origin.publish("/firm/a.mp4", 5, headers=HOUR | {"X-Node": "7"})
    for directive in "no-store", "no-cache", "max-age=0":
        headers = stage.get("/firm/a.mp4", cache_control=directive).headers
        assert (headers["x-cache"], "x-node" in headers) == ("edge", False)
    assert len(origin.requests("/firm/a.mp4")) == 1


def test_a_download_finishes_when_every_response_has_a_new_tag(stage, origin, path):
    tags = (f'"{n}"' for n in itertools.count())
    origin.on(path, lambda asked: as_file(asked, FILM, HOUR, next(tags)))
    for start in 2 * MIB + 5, 7:
        assert stage.get(path, range=f"bytes={start}-{start + MIB}").content == FILM[start : start + MIB + 1]
    assert bodies(stage.views(path, 3)) == {(200, FILM)}


def test_a_file_that_changes_under_a_download_is_never_mixed(stage, origin, path):
    origin.publish(path, body=FILM)
    stage.get(path, range=f"bytes=0-{MIB - 1}")
    changed = origin.publish(path, body=FILM[::-1])
    with pytest.raises(httpx.RemoteProtocolError):
        stage.get(path)
    assert stage.get(path).content == changed


@pytest.mark.parametrize(
    "framing", ["Content-Length: 5\r\n\r\n12345 and more", "Transfer-Encoding: unheard-of\r\n\r\n12345"]
)
def test_odd_framing_is_read_as_rfc_9112_says(stage, origin, path, framing):
    raw = f"HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\n{framing}".encode()
    origin.on(path, lambda _: Answer(None, before=raw))
    assert bodies(stage.views(path, 3)) == {(200, b"12345")}
    assert len(origin.requests(path)) == 1
