"""Routes, their file, the requests that they make of origins, and access checks."""

import pytest

from cellcache.http.access import Verdict, grant_id, grant_seconds, verdict
from cellcache.http.forwarding import NotForwarded, origin_request, redirected
from cellcache.http.heads import Head
from cellcache.http.keys import TargetError, title_of
from cellcache.http.route_settings import RouteSettings
from cellcache.http.routes import Misdirected, Routes
from cellcache_services.runtime.origin_auth import proxy_for, signed
from cellcache_services.runtime.route_file import RouteFile, RouteFileError

DEFAULT = {"origin": "http://main.test/base", "origin_headers": {"X-Key": "secret"}, "ignore_cookies": True}
TABLES = [
    {"prefix": "/live/", "playlist_lifetime": 1},
    {"prefix": "/live/old", "origin": "http://archive.test", "strip_prefix": True},
    {"host": "School.Test", "origin": "http://ann:p%40ss@school.internal"},
]
ROUTES = Routes(DEFAULT, TABLES)


def forwarded(path, host="", routes=ROUTES, method="GET", **headers):
    target = routes.read(*path.partition("?")[::2], {"host": host}).target
    return origin_request(routes.of(target), method, target, headers)


@pytest.mark.parametrize(
    ("host", "path", "url"),
    [
        ("unknown.test", "/a.mp4?x=1", "http://main.test/base/a.mp4?x=1"),
        ("", "/live/a.ts", "http://main.test/base/live/a.ts"),
        ("", "/live/old/a.ts", "http://archive.test/a.ts"),
        ("", "/live/%6Fld?x", "http://archive.test/?x"),
        ("", "/live/older/a.ts", "http://main.test/base/live/older/a.ts"),
        ("SCHOOL.test.:8001", "/live/old/a.ts", "http://school.internal/live/old/a.ts"),
        ("cell-1", "/_cellcache/route/school.test/a.ts", "http://school.internal/a.ts"),
        ("", "/_cellcache/route/unknown.test/a.ts", "http://main.test/base/a.ts"),
    ],
)
def test_the_host_and_then_the_longest_prefix_choose_the_origin(host, path, url):
    assert forwarded(path, host).url == url


def test_only_a_route_without_an_origin_inherits():
    assert forwarded("/live/a.ts").headers["x-key"] == "secret"
    assert "x-key" not in forwarded("/live/old/a.ts").headers
    assert (
        forwarded("/a", "school.test", authorization="Bearer viewer").headers["authorization"]
        == "Basic YW5uOnBAc3M="
    )


def test_keys_stay_for_the_same_origin_and_never_meet_across_two():
    assert [ROUTES.read_target(path).key for path in ("/a.mp4", "/live/a.ts")] == ["/a.mp4", "/live/a.ts"]
    key = ROUTES.read("/a.mp4", "", {"host": "school.test"}).key
    assert ROUTES.read_target(key).key == key
    rekeyed = Routes(DEFAULT, [TABLES[2] | {"origin": "http://ann:new@school.internal", "immutable": True}])
    assert rekeyed.of(key).settings.immutable
    assert Routes(DEFAULT, [TABLES[2] | {"origin": "http://other.internal"}]).of(key) is None
    assert Routes(DEFAULT).of(key) is None
    assert ROUTES.of("/live/old/a.ts") is None  # as the default route had stored it
    assert title_of(key.replace("a.mp4", "a-1.ts")) != title_of(key.replace("a.mp4", "b-1.ts"))


def test_what_no_route_takes_is_refused():
    with pytest.raises(Misdirected):
        Routes({}, TABLES[2:]).read("/a.mp4", "", {"host": "unknown.test"})
    for path in ("/_cellcache/stats", "/_cellcache/route/-/_cellcache/route/x/a", "/live/old/../a"):
        with pytest.raises(TargetError):
            ROUTES.read_target(path)


def test_a_prefix_reaches_into_the_routes_below_it_and_into_no_other_host():
    archived = ROUTES.read_target("/live/old/a.ts").key
    school = ROUTES.read_target("/_cellcache/route/school.test/live/a.ts").key
    for prefix, covered in (
        ("/live/", [True, True, False]),
        ("/_cellcache/route/school.test/", [False, False, True]),
    ):
        prefixes = tuple(ROUTES.prefixes(prefix))
        assert [key.startswith(prefixes) for key in ("/live/a.ts", archived, school)] == covered


def test_an_origins_url_leads_back_to_its_path():
    urls = ["main.test/base/live/a.ts?x", "archive.test/a.ts", "school.internal/a.ts", "main.test/a.ts"]
    assert [ROUTES.path_of(f"http://{url}") for url in urls] == [
        "/live/a.ts?x",
        "/live/old/a.ts",
        "/_cellcache/route/school.test/a.ts",
        None,
    ]


def test_a_redirect_takes_no_credentials_and_only_to_a_named_host():
    settings = RouteSettings(**DEFAULT, follow_redirects="*.store.test")
    request = forwarded("/a", cookie="c", authorization="a", range="bytes=0-", **{"x-token": "t"})
    following = redirected(request, 302, {"location": "//me:pw@eu.store.test:9/a b?s=%2F#top"}, settings)
    assert following.url == "http://eu.store.test:9/a%20b?s=%2F"
    assert set(following.headers) == {"range", "via"}
    for location in (
        "http://notstore.test/",
        "http://eu.store.test@other.test/",
        "ftp://eu.store.test/",
        "/b",
    ):
        assert redirected(request, 302, {"location": location}, settings) is None


def test_a_bucket_is_only_asked_for_objects():
    bucket = Routes({"origin": "http://s3.test/films", "s3_region": "us-east-1"})
    request = forwarded("/a+b(1).mp4?acl", routes=bucket, **{"x-amz-acl": "public-read"})
    assert (request.url, set(request.headers)) == ("http://s3.test/films/a%2Bb%281%29.mp4", {"via"})
    for method, path in ("GET", "/?list-type=2"), ("PUT", "/a.mp4"), ("DELETE", "/a.mp4"):
        with pytest.raises(NotForwarded):
            forwarded(path, routes=bucket, method=method)


@pytest.mark.parametrize(
    ("status", "headers", "expected"),
    [
        (304, {}, Verdict.ACCEPTED),
        (206, {"content-range": "bytes 0-0/1000"}, Verdict.ACCEPTED),
        (206, {"content-range": "bytes 0-0/77"}, Verdict.OTHER_CONTENT),
        (200, {"content-length": "77"}, Verdict.OTHER_CONTENT),
        (302, {}, Verdict.REFUSED),
        (403, {}, Verdict.REFUSED),
        (503, {}, Verdict.UNKNOWN),
    ],
)
def test_only_the_stored_object_counts_as_a_yes(status, headers, expected):
    assert verdict(status, headers, Head("/a.mp4", "v", 1000, (("etag", '"a"'),), 0, 0)) is expected


def test_a_304_to_a_date_is_a_yes_only_if_it_repeats_that_date():
    stored = Head("/a.mp4", "v", 1000, (("last-modified", "Tuesday"),), 0, 0, ranged=False)
    answers = [{"last-modified": "Tuesday"}, {"last-modified": "Monday"}, {}]
    assert [verdict(304, answer, stored) is Verdict.ACCEPTED for answer in answers] == [True, False, False]


def test_a_yes_is_for_these_credentials_and_ends_with_their_expiry():
    def grant(target, scope="object", **headers):
        return grant_id(target, headers, "v", RouteSettings(access_scope=scope))

    assert grant("/t/1.ts?s=1", range="bytes=0-") == grant("/t/1.ts?s=1")
    others = [
        grant("/t/1.ts?s=2"),
        grant("/t/2.ts?s=1"),
        grant("/t/1.ts?s=1", token="x"),
        grant("/t/1.ts?s=1"),
    ]
    assert len(set(others)) == 4
    assert grant("/t/1.ts", "title") == grant("/t/2.ts", "title") != grant("/u/1.ts", "title")
    targets = ["/a?s=1", "/a?Expires=1700000003&s=1", "/a?X-Amz-Date=20231114T221320Z&X-Amz-Expires=2"]
    assert [grant_seconds(target, RouteSettings(), 1_700_000_000) for target in targets] == [10, 3, 2]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (
            '[[route]]\nprefix = "/b/"\nimutable = true',
            "line 6: a route has no setting imutable; did you mean",
        ),
        ('[[route]]\nprefix = "/b/"\n\norigin = "b.test"', "line 7: origin: 'b.test' is not an HTTP URL"),
        ('[[route]]\nhost = "http://b.test"', "line 5: host: 'http://b.test' is not a host"),
        ('[[route]]\nprefix = "b"', "line 5: prefix: the path 'b' does not begin with /"),
        ('[[route]]\nprefix = "/b"\ndefault-lifetime = -1', "line 6: default_lifetime"),
        ('[[route]]\nprefix = "/b"\n[route.origin_headers]\n"a b" = "c"', "line 6: origin_headers: 'a b'"),
        ('[[route]]\nprefix = "/a"', "line 4: an earlier route has the same host and prefix"),
        ("[[route]]\nimmutable = true", "line 4: a route needs a host, a prefix or both"),
        ('[[routes]]\nprefix = "/b"', r"line 4: begin each route with \[\[route\]\]"),
        ("[[route]]\nprefix = /b", "line 5"),
    ],
)
async def test_a_wrong_route_is_refused_with_its_line_and_the_former_stay(tmp_path, wrong, message):
    path, right = tmp_path / "routes.toml", '[[route]]\nprefix = "/a/"\nimmutable = true\n'
    path.write_text(right)
    routes = RouteFile(path, DEFAULT, ())
    path.write_text(right + wrong)
    with pytest.raises(RouteFileError, match=message) as refusal:
        RouteFile(path, DEFAULT, ())
    assert [await routes.reload(), await routes.reload()] == [False, False]
    assert routes.failure == str(refusal.value)
    assert routes.routes.settings_of("/a/x").immutable
    path.write_text("")
    assert [await routes.reload(), await routes.reload(), routes.failure] == [False, True, None]


def test_the_proxy_is_the_routes_or_else_the_environments(monkeypatch):
    monkeypatch.setenv("https_proxy", "proxy.test:3128")
    monkeypatch.setenv("no_proxy", "near.test")
    urls = ["https://far.test/a", "https://cdn.near.test/a", "https://127.0.0.1:9/a"]
    assert [proxy_for(url, RouteSettings()) for url in urls] == ["http://proxy.test:3128", None, None]
    assert [proxy_for(urls[0], RouteSettings(origin_proxy=own)) for own in ("none", "http://own")] == [
        None,
        "http://own",
    ]


def test_a_bucket_without_keys_is_not_asked(monkeypatch):
    pytest.importorskip("botocore")
    bucket = Routes({"origin": "http://s3.test/films", "s3_region": "us-east-1"})
    request = forwarded("/a.mp4", routes=bucket)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "from-the-environment")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY", raising=False)
    with pytest.raises(NotForwarded, match="keys are missing"):
        signed(request, bucket.default.settings)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    assert (
        "Credential=from-the-environment/"
        in signed(request, bucket.default.settings).headers["authorization"]
    )
