"""The rules of HTTP caching, against the RFCs' own examples."""

from email.utils import formatdate

import pytest

from cellcache.http.conditions import select, strong_validator
from cellcache.http.freshness import Freshness, Lifetimes, Reuse
from cellcache.http.heads import Bypass, Head, bypass
from cellcache.http.keys import KeyRules, title_of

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
    assert Freshness.of(stored, Lifetimes()).reuse(request, NOW + after) is expected


def test_stale_if_error_has_the_window_of_rfc_5861s_example():
    freshness = Freshness.of(head(cache_control="max-age=600, stale-if-error=1200"), Lifetimes())
    assert [freshness.covers_error({}, NOW + age) for age in (900, 1801)] == [True, False]


def test_the_operators_lifetime_yields_to_the_origins_and_spares_playlists():
    heads = [head(), head(cache_control="max-age=5"), head("/a.mpd")]
    assert [Freshness.of(each, Lifetimes(default=77)).lifetime for each in heads] == [77, 5, 0]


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


def test_a_date_is_a_strong_validator_only_a_second_later():
    assert strong_validator({"etag": 'W/"a"', "last-modified": date(), "date": date()}) is None
    assert strong_validator({"last-modified": date(-1), "date": date()}) == date(-1)


def test_a_response_to_credentials_is_stored_only_with_leave():
    asked = {"authorization": "Basic x"}
    assert bypass(asked, 200, {"cache-control": "max-age=9"}) is Bypass.AUTHORIZATION
    assert bypass(asked, 200, {"cache-control": "s-maxage=9"}) is None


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
