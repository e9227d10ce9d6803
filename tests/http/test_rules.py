"""The rules of HTTP caching, against the RFCs' own examples."""

from email.utils import formatdate

import pytest
from msgspec.structs import replace

from cellcache.http.conditions import select, strong_validator
from cellcache.http.freshness import Freshness, Reuse
from cellcache.http.heads import Bypass, Head, variant_of
from cellcache.http.keys import KeyRules, title_of
from cellcache.http.route_settings import DEFAULTS, RouteSettings
from cellcache.http.storing import why_not_stored

NOW = 1_700_000_000
FRESH, MEANWHILE, STALE = Reuse


def date(offset=0):
    return formatdate(NOW + offset, usegmt=True)


def head(key="/a.mp4", **fields):
    lines = {"date": date()} | {name.replace("_", "-"): value for name, value in fields.items()}
    return Head(key, "v", 10, tuple(lines.items()), NOW, NOW)


@pytest.mark.parametrize(
    ("stored", "asked", "after", "expected"),
    [
        (head(cache_control="max-age=60"), "", 59, FRESH),
        (head(cache_control="max-age=60"), "", 60, STALE),
        (head(cache_control='MAX-AGE="60", max-age=1'), "", 59, FRESH),
        (head(cache_control="max-age=600, s-maxage=5"), "", 6, STALE),
        (head(cache_control="max-age=soon"), "", 0, STALE),
        (head(cache_control="max-age=60", age="50"), "", 11, STALE),
        (head(cache_control="max-age=60", date=date(-100)), "", 0, STALE),
        (head(cache_control="no-cache, max-age=60"), "", 0, STALE),
        (head(expires=date(30)), "", 29, FRESH),
        (head(expires="0"), "", 0, STALE),
        (head(expires="Thursday, 18-Aug-50 02:01:18 GMT"), "", 0, FRESH),
        (head(expires="thu AUG  8 02:01:18 2050"), "", 0, FRESH),
        (head(expires=date(30).replace("GMT", "UTC")), "", 0, STALE),
        (head(expires=date(30).replace(",", "")), "", 0, STALE),
        (head(expires=f"{date(30)}, {date(31)}"), "", 0, STALE),
        (head(cdn_cache_control="x=(1 2);y, max-age=60", cache_control="no-cache"), "", 59, FRESH),
        (head(cdn_cache_control="max-age=1", cache_control="max-age=60"), "", 2, STALE),
        (head("/page", cdn_cache_control="public", expires=date(30)), "", 0, STALE),
        (head(cdn_cache_control='max-age="60"', cache_control="max-age=1"), "", 2, STALE),
        (head(cdn_cache_control="max-age=60, &", cache_control="max-age=1"), "", 2, STALE),
        (head(), "", 119, FRESH),
        (head("/page", etag='"a"'), "", 0, STALE),
        (head("/live/7.ts", last_modified=date(-100)), "", 2, FRESH),
        (head("/live/7.ts", last_modified=date(-100)), "", 4, STALE),
        (head(last_modified=date(-10_000)), "", 999, FRESH),
        (head(last_modified=date(-10_000)), "", 1001, STALE),
        (head("/live.m3u8?x=1", last_modified=date(-10_000)), "", 0, STALE),
        (head("/live", content_type="application/dash+xml"), "", 0, STALE),
        (head(cache_control="max-age=600, stale-while-revalidate=30"), "", 629, MEANWHILE),
        (head(cache_control="max-age=600, stale-while-revalidate=30"), "", 631, STALE),
        (head(cache_control="max-age=1, stale-while-revalidate=30, must-revalidate"), "", 2, STALE),
        (head(cache_control="max-age=60"), "no-cache", 1, STALE),
        (head(cache_control="max-age=60"), "max-age=5", 6, STALE),
        (head(cache_control="max-age=60"), "min-fresh=30", 31, STALE),
        (head(cache_control="max-age=60"), "max-stale=30", 89, FRESH),
        (head(cache_control="max-age=60, must-revalidate"), "max-stale", 61, STALE),
        (head(cache_control="s-maxage=60"), "max-stale", 61, STALE),
    ],
)
def test_freshness(stored, asked, after, expected):
    request = {"cache-control": asked} if asked else {}
    assert Freshness.of(stored, DEFAULTS).reuse(request, NOW + after) is expected


def test_stale_if_error_has_the_window_of_rfc_5861s_example():
    freshness = Freshness.of(head(cache_control="max-age=600, stale-if-error=1200"), DEFAULTS)
    assert [freshness.covers_error({}, NOW + age) for age in (900, 1801)] == [True, False]


def test_the_operators_lifetime_yields_to_the_origins_and_spares_playlists():
    heads = [head(), head(cache_control="max-age=5"), head("/a.mpd")]
    assert [Freshness.of(each, RouteSettings(default_lifetime=77)).lifetime for each in heads] == [77, 5, 0]


def test_a_304_updates_the_head_but_not_what_describes_the_content():
    fresh = (("cache-control", "max-age=9"), ("content-length", "0"), ("set-cookie", "a=b"))
    refreshed = head(cache_control="max-age=1", age="5", etag='"a"').refreshed(fresh, NOW + 7, NOW + 7)
    assert refreshed.headers == {"etag": '"a"', "cache-control": "max-age=9", "date": date(7)}


@pytest.mark.parametrize(
    ("request_", "status", "span"),
    [
        ({"range": "bytes=0-499"}, 206, (0, 500)),
        ({"range": "bytes=9500-"}, 206, (9500, 10_000)),
        ({"range": "bytes=-20000"}, 206, (0, 10_000)),
        ({"range": "bytes=-0"}, 416, (0, 0)),
        ({"range": "bytes=0-" + "9" * 5000}, 206, (0, 10_000)),
        ({"range": "bytes=0-0", "if-range": 'W/"a"'}, 200, (0, 10_000)),
        ({"range": "bytes=0-0", "if-range": date(-50)}, 206, (0, 1)),
        ({"if-none-match": '"x", W/"a"'}, 304, (0, 0)),
        ({"if-none-match": '"x"', "if-modified-since": date()}, 200, (0, 10_000)),
        ({"if-modified-since": date(-50)}, 304, (0, 0)),
        ({"if-modified-since": "yesterday"}, 200, (0, 10_000)),
        ({"if-match": 'W/"a"'}, 412, (0, 0)),
        ({"if-unmodified-since": date(-51)}, 412, (0, 0)),
    ],
)
def test_conditions_and_ranges(request_, status, span):
    assert select("GET", request_, {"etag": '"a"', "last-modified": date(-50)}, 10_000) == (status, span)


def test_date_stands_in_for_a_missing_last_modified():
    asked = [
        {"if-modified-since": date(-1)},
        {"if-modified-since": date()},
        {"if-unmodified-since": date(-1)},
    ]
    assert [select("GET", request, {"date": date()}, 10).status for request in asked] == [200, 304, 200]


def test_a_date_is_a_strong_validator_only_a_second_later():
    assert strong_validator({"etag": 'W/"a"', "last-modified": date(), "date": date()}) is None
    assert strong_validator({"last-modified": date(-1), "date": date()}) == date(-1)


@pytest.mark.parametrize(
    ("key", "asked", "status", "response", "settings", "expected"),
    [
        ("/a.mp4", "authorization", 200, {"cache-control": "max-age=9"}, {}, Bypass.AUTHORIZATION),
        ("/a.mp4", "authorization", 200, {"cache-control": "s-maxage=9"}, {}, None),
        ("/a.mp4", "authorization", 200, {}, {"check_access": True}, None),
        ("/me", "authorization", 200, {"expires": date(9)}, {"check_access": True}, Bypass.AUTHORIZATION),
        ("/me", "cookie", 200, {}, {}, Bypass.NO_LIFETIME),
        ("/me", "cookie", 200, {}, {"immutable": True}, Bypass.NO_LIFETIME),
        (
            "/a.mp4",
            "",
            200,
            {"cdn-cache-control": "no-store", "cache-control": "public"},
            {},
            Bypass.NO_STORE,
        ),
        ("/a.mp4", "", 200, {"cdn-cache-control": "max-age=9", "cache-control": "no-store"}, {}, None),
        ("/a.mp4", "", 200, {"set-cookie": "a=b"}, {}, Bypass.SET_COOKIE),
        ("/a.mp4", "", 200, {"set-cookie": "a=b"}, {"ignore_cookies": True}, None),
        ("/a.mp4", "", 200, {"cache-control": "private"}, {"immutable": True}, Bypass.PRIVATE),
        ("/a.mp4", "", 404, {"last-modified": date(-9)}, {"default_lifetime": 9}, Bypass.STATUS),
        ("/a.mp4", "", 599, {"cache-control": "max-age=9"}, {}, None),
        ("/a.mp4", "", 429, {"cache-control": "max-age=9"}, {}, Bypass.STATUS),
        ("/a.mp4", "", 403, {"cache-control": "max-age=9"}, {"ignore_query": "sig"}, Bypass.STATUS),
        ("/a", "", 200, {"cache-control": "max-age=9, no-store, must-understand"}, {}, None),
        ("/a", "", 599, {"cache-control": "max-age=9, no-store, must-understand"}, {}, Bypass.STATUS),
    ],
)
def test_what_is_stored(key, asked, status, response, settings, expected):
    assert why_not_stored(key, {asked: "x"}, status, response, RouteSettings(**settings)) is expected


@pytest.mark.parametrize(
    ("stored", "settings", "served"),
    [
        (head(cache_control="max-age=1"), {}, True),
        (head(cache_control="max-age=1"), {"serve_stale": False}, False),
        (head(cache_control="max-age=1, must-revalidate"), {}, False),
        (head(cache_control="max-age=1, stale-if-error=5"), {}, False),
        (head(cache_control="s-maxage=1"), {}, False),
        (head(cache_control="no-cache"), {"immutable": True}, True),
        (head("/live.m3u8"), {}, False),
        (replace(head("/film.m3u8"), finished=True), {}, True),
        (replace(head("/film.m3u8", cache_control="no-cache"), finished=True), {"immutable": True}, False),
    ],
)
def test_what_is_served_a_day_into_an_outage(stored, settings, served):
    assert Freshness.of(stored, RouteSettings(**settings)).covers_outage({}, NOW + 86_400) is served


def test_white_space_between_a_fields_members_makes_no_variant():
    def variant(value):
        return variant_of({"a": value}, {"vary": "A"})

    assert variant("1,2") == variant(" 1 ,\t2") != variant("2,1")
    assert variant('"1,2"') != variant('"1, 2"')


def test_cmcd_names_the_next_range():
    def following(data):
        return KeyRules().read("/a/1.mp4", "", {"cmcd-request": data})[3:]

    assert following('nrr="100-199"') == ("/a/1.mp4", (100, 199))
    assert following('nor="2.mp4",nrr="5-"') == following('nor=("2.mp4";r="5-")') == ("/a/2.mp4", (5, None))


def test_keys_users_and_the_next_segment():
    rules = KeyRules(("header:X-User", "query:user", "cmcd", "address"), ("token",))
    query = "token=t&v=2&CMCD=bl%3D1%2Cnor%3D%22..%252Fb%252F2.ts%22%2Csid%3D%22s%22"
    assert rules.read("/%7Ea/a/%c3%a9", query, {}) == (
        "/~a/a/%C3%A9?v=2",
        "/~a/a/%C3%A9?token=t&v=2",
        "s",
        "/~a/b/2.ts",
        None,
    )
    assert rules.read("/a", "user=ann+b", {"x-user": "cy"}).user == "cy"
    assert rules.read("/a", "user=ann+b", {}).user == "ann b"
    assert rules.read("/a", "", {}, "127.0.0.9").user == "127.0.0.9"
    assert rules.read_target("/a film é.mp4").key == "/a%20film%20%C3%A9.mp4"


def test_a_titles_segments_count_as_one_object():
    parts = ["/vod/up/index.m3u8", "/vod/up/720p/seg-1.ts?v=1", "/vod/up/video/1080p/init.mp4"]
    assert set(map(title_of, parts)) == {"/vod/up/"}
    assert title_of("/match.m3u8") == title_of("/match-007.ts")
    assert len({title_of("/vod/a.mp4"), title_of("/vod/b.mp4"), title_of("/vod/down/1.ts")}) == 3
