"""What a video cache must get right, under every strategy, with a real origin and real cells.

Most cases ask each of three cells in turn: cold and then warm, at a block's home and away from it.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urljoin

import aiohttp
import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.planning import STRATEGIES
from cellcache.sizes import KIB, MIB
from tests.cell.scripted_origin import scripted_origin, tag_of
from tests.support.running import running_pool
from tests.support.waiting import wait_until

SIZE = 2 * MIB + 12_345
BRIEF = {"Cache-Control": "max-age=1"}
SLOW = ("hash", "fractions", "context")
"""They store whole blocks, as `random` does."""


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in STRATEGIES],
)
def stage(request):
    with (
        scripted_origin() as origin,
        running_pool(cells=3, strategy=request.param, origin=origin.url) as pool,
    ):
        yield origin, pool


@pytest.fixture
def origin(stage):
    return stage[0]


@pytest.fixture
def pool(stage):
    return stage[1]


@pytest.fixture
def path(request):
    return f"/{quote(request.node.name, safe='')}.mp4"


def groups(pool):
    """Separate caches each fetch for themselves, so "once" means once for each group."""
    return len(pool.controller.get("/v1/plan").json()["groups"])


def everywhere(pool, path, method="GET", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return [cell.request(method, path, headers=headers) for cell in pool.cells * 2]


def wait_for_expiry(cell, path):
    probe = {"Cache-Control": "only-if-cached"}
    wait_until(lambda: cell.get(path, headers=probe).status_code == 504, "the object to go stale")


def crowd(pool, path, viewers=100):
    async def watch(session, cell):
        async with session.get(cell.url + path) as response:
            return response.status, tag_of(await response.read())

    async def everyone():
        async with aiohttp.ClientSession() as session:
            return await asyncio.gather(*(watch(session, pool.cells[n % 3]) for n in range(viewers)))

    return set(asyncio.run(everyone()))


@pytest.mark.parametrize(
    ("asked", "start", "stop"),
    [
        ("0-", 0, SIZE),
        ("-500", SIZE - 500, SIZE),
        (f"{SIZE - 10}-{SIZE + 99}", SIZE - 10, SIZE),
        (f"{MIB - 1}-{2 * MIB}", MIB - 1, 2 * MIB + 1),
    ],
)
def test_a_range_gets_its_bytes_and_a_plain_get_then_gets_all(origin, pool, path, asked, start, stop):
    body = origin.publish(path, SIZE).body
    for response in everywhere(pool, path, range=f"bytes={asked}"):
        assert response.status_code == 206
        assert response.headers["content-range"] == f"bytes {start}-{stop - 1}/{SIZE}"
        assert response.content == body[start:stop]
    for cell in pool.cells:
        response = cell.get(path)
        assert (response.status_code, response.content) == (200, body)


@pytest.mark.parametrize("start", [1000, 9 * MIB, 10**30])
def test_a_start_past_the_end_is_unsatisfiable(origin, pool, path, start):
    origin.publish(path, 1000)
    for response in everywhere(pool, path, range=f"bytes={start}-"):
        assert (response.status_code, response.headers["content-range"]) == (416, "bytes */1000")


def test_a_malformed_range_is_ignored(origin, pool, path):
    body = origin.publish(path, 1000).body
    for asked in ["bytes=5-2", "bytes=a-b", "items=0-1", "bytes=-", "bytes=0-1,5-6"]:
        response = pool.cells[0].get(path, headers={"Range": asked})
        assert (response.status_code, response.content) == (200, body)


def test_an_empty_object_is_cached(origin, pool, path):
    empty = origin.publish(path, 0)
    assert {(response.status_code, response.content) for response in everywhere(pool, path)} == {(200, b"")}
    assert len(empty.requests) <= 2 * groups(pool)


def test_a_seek_fetches_only_the_blocks_near_it(origin, pool, path):
    film = origin.publish(path, 12 * MIB)
    for response in everywhere(pool, path, range=f"bytes={8 * MIB + 5}-{8 * MIB + 99}"):
        assert response.content == film.body[8 * MIB + 5 : 8 * MIB + 100]
    pool.settle()
    assert film.bytes_sent == MIB * groups(pool)


def test_head_gives_the_length_and_get_then_the_body(origin, pool, path):
    body = origin.publish(path, SIZE).body
    for response in everywhere(pool, path, "HEAD"):
        assert (response.status_code, response.headers["content-length"]) == (200, str(SIZE))
    assert pool.cells[1].get(path).content == body


def test_conditions_are_evaluated_at_the_cell(origin, pool, path):
    film = origin.publish(path, 5000)
    for response in everywhere(pool, path, if_none_match=film.tag):
        assert (response.status_code, response.headers["etag"]) == (304, film.tag)
    assert {response.status_code for response in everywhere(pool, path, if_match='"other"')} == {412}
    assert {r.content for r in everywhere(pool, path, range="bytes=0-9", if_range='"other"')} == {film.body}
    assert {r.content for r in everywhere(pool, path, range="bytes=0-9", if_range=film.tag)} == {
        film.body[:10]
    }


def test_cache_status_tells_a_miss_from_a_hit(origin, pool, path):
    origin.publish(path, 100 * KIB)
    cell = pool.cells[0]
    assert cell.get(path).headers["cache-status"] == f"{cell.id}; fwd=uri-miss; stored"
    assert cell.get(path).headers["cache-status"].startswith(f"{cell.id}; hit")


def test_a_change_between_blocks_never_mixes_versions(origin, pool, path):
    film = origin.publish(path, SIZE)
    for cell in pool.cells:
        cell.get(path, headers={"Range": "bytes=0-99"})
    old, film.body = film.body, film.body[::-1]
    for cell in pool.cells:
        try:
            assert cell.get(path).content in (old, film.body)
        except httpx.RemoteProtocolError:
            assert cell.get(path).content == film.body


@pytest.mark.parametrize(
    "habits", [{}, {"tagged": False}, {"length": False}, {"length": False, "tagged": False}], ids=str
)
def test_an_origin_without_ranges_is_asked_once(origin, pool, path, habits):
    film = origin.publish(path, SIZE, ranges=False, **habits)
    assert {response.content for response in everywhere(pool, path)} == {film.body}
    assert {r.content for r in everywhere(pool, path, range=f"bytes={MIB}-{MIB + 9}")} == {
        film.body[MIB : MIB + 10]
    }
    assert len(film.requests) == groups(pool)


def test_a_cold_range_from_an_origin_without_ranges(origin, pool, path):
    film = origin.publish(path, SIZE, ranges=False)
    response = pool.cells[0].get(path, headers={"Range": f"bytes={MIB + 7}-"})
    assert (response.status_code, response.content) == (206, film.body[MIB + 7 :])
    assert len(film.requests) == 1


@pytest.mark.parametrize("habits", [{"longest_range": 300 * KIB}, {"tagged": False}], ids=str)
def test_an_origin_with_short_ranges_or_no_validator(origin, pool, path, habits):
    film = origin.publish(path, SIZE, **habits)
    assert {response.content for response in everywhere(pool, path)} == {film.body}
    asked = len(film.requests)
    assert {response.content for response in everywhere(pool, path)} == {film.body}
    assert len(film.requests) == asked


@pytest.mark.parametrize("habits", [{}, {"ranges": False}, {"ranges": False, "length": False}], ids=str)
def test_a_broken_body_fails_and_nothing_short_is_kept(origin, pool, path, habits):
    film = origin.publish(path, SIZE, break_after=64 * KIB, **habits)
    for cell in pool.cells:
        with pytest.raises((httpx.RemoteProtocolError, httpx.HTTPStatusError)):
            cell.get(path).raise_for_status()
    film.break_after = None
    assert {response.content for response in everywhere(pool, path)} == {film.body}


@pytest.mark.parametrize("ranges", [True, False])
def test_bytes_flow_before_the_end_and_the_first_viewer_may_leave(origin, pool, path, ranges):
    film = origin.publish(path, SIZE, ranges=ranges, hold_at=MIB + 64 * KIB)
    cell = pool.cells[0]
    with ThreadPoolExecutor() as others:
        with httpx.stream("GET", cell.url + path, timeout=60) as first:
            parts = first.iter_raw()
            assert film.body.startswith(next(parts))
            before = cell.stats()["counters"]["requests"]
            waiting = [others.submit(cell.get, path) for _ in range(3)]
            wait_until(lambda: cell.stats()["counters"]["requests"] == before + 3)
        film.release.set()
        assert {response.result().content for response in waiting} == {film.body}
    assert film.bytes_sent == SIZE


def test_a_crowd_causes_one_fetch(origin, pool, path):
    film = origin.publish(path, MIB + 100)
    assert crowd(pool, path) == {(200, film.tag)}
    assert (len(film.requests), film.bytes_sent) == (groups(pool), len(film.body) * groups(pool))


def test_a_crowd_on_a_just_expired_object_causes_one_revalidation(origin, pool, path):
    film = origin.publish(path, 50 * KIB, headers=BRIEF)
    everywhere(pool, path)
    for cell in pool.cells:
        wait_for_expiry(cell, path)
    film.headers = {"Cache-Control": "max-age=3600"}
    film.requests.clear()
    sent = film.bytes_sent

    assert crowd(pool, path) == {(200, film.tag)}
    assert len(film.requests) == groups(pool)
    assert film.bytes_sent == sent


def test_queries_name_objects_but_cmcd_and_the_user_do_not(origin, pool, path):
    one, two = origin.publish(f"{path}?v=1", 100), origin.publish(f"{path}?v=2", 100)
    for extra in ["", "&CMCD=sid%3D%22a%22", "&CMCD=sid%3D%22b%22&user=u1"]:
        assert {response.content for response in everywhere(pool, f"{path}?v=1{extra}")} == {one.body}
    assert {response.content for response in everywhere(pool, f"{path}?v=2")} == {two.body}
    assert len(one.requests) == groups(pool)


def test_cmcd_names_the_next_segment_and_it_is_prefetched(origin, pool, path):
    origin.publish(f"{path}/1.ts", 100)
    following = origin.publish(f"{path}/2.ts", 100)
    pool.cells[0].get(f"{path}/1.ts", headers={"CMCD-Request": 'nor="2.ts"'})
    wait_until(lambda: following.requests, "the prefetch")
    assert pool.cells[0].get(f"{path}/2.ts").content == following.body
    assert len(following.requests) == 1


@pytest.mark.parametrize("size", [100, SIZE])
@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "no-store"},
        {"Cache-Control": "private, max-age=99"},
        {"Set-Cookie": "a=b"},
        {"Vary": "*"},
    ],
    ids=str,
)
def test_what_is_personal_reaches_no_other_user(origin, pool, path, headers, size):
    origin.publish(path, headers=headers, body_for=lambda request: request["X-Who"].encode() * size)
    for who, cell in enumerate(pool.cells[:2] * 2):
        assert cell.get(path, headers={"X-Who": str(who)}).content == str(who).encode() * size


def test_authorized_content_is_shared_only_if_the_origin_says_so(origin, pool, path):
    origin.publish(path, body_for=lambda request: request.get("Authorization", "anyone").encode())
    for credentials in ["Basic one", "Basic two", None, "Basic one"]:
        responses = everywhere(pool, path, **({"authorization": credentials} if credentials else {}))
        assert {response.text for response in responses} == {credentials or "anyone"}

    public = origin.publish(path + "?public", 100, headers={"Cache-Control": "public, max-age=99"})
    assert {r.content for r in everywhere(pool, path + "?public", authorization="Basic one")} == {public.body}
    assert len(public.requests) == groups(pool)


def test_variants_are_kept_apart(origin, pool, path):
    headers = {"Vary": "Accept-Language", "Cache-Control": "max-age=99"}
    film = origin.publish(
        path, headers=headers, body_for=lambda request: request["Accept-Language"].encode() * MIB
    )
    for language in ["en", "fr", "en", "fr"]:
        assert {r.content for r in everywhere(pool, path, accept_language=language)} == {
            language.encode() * MIB
        }
    assert len(film.requests) == 2 * groups(pool)


def test_a_304_keeps_the_blocks_and_stale_covers_an_error(origin, pool, path):
    film = origin.publish(path, SIZE, headers={"Cache-Control": "max-age=1, stale-if-error=600"})
    strict = origin.publish(path + "?strict", 10, headers=BRIEF)
    cell = pool.cells[1]
    cell.get(path + "?strict")
    cell.get(path)
    wait_for_expiry(cell, path)
    response = cell.get(path)
    assert "fwd=stale; fwd-status=304" in response.headers["cache-status"]
    assert (response.content, film.bytes_sent) == (film.body, SIZE)

    wait_for_expiry(cell, path)
    film.status = strict.status = 503
    assert cell.get(path).content == film.body
    assert cell.get(path + "?strict").status_code == 503
    film.raw = strict.raw = b""
    assert cell.get(path).content == film.body
    assert cell.get(path + "?strict").content == strict.body


def test_stale_is_served_while_it_is_revalidated(origin, pool, path):
    headers = {"Cache-Control": "max-age=0, stale-while-revalidate=600"}
    film = origin.publish(path, body=b"old", headers=headers)
    cell = pool.cells[0]
    cell.get(path)
    film.body, film.hold_at = b"new", 0
    assert cell.get(path).content == b"old"
    film.release.set()
    wait_until(lambda: cell.get(path).content == b"new", "the revalidation")


@pytest.mark.parametrize("headers", [{}, BRIEF], ids=str)
def test_a_live_playlist_is_never_frozen(origin, pool, path, headers):
    playlist = origin.publish(f"{path}/live.m3u8", body=b"#EXTM3U\n1.ts", headers=headers)
    everywhere(pool, f"{path}/live.m3u8")
    playlist.body, changed = b"#EXTM3U\n2.ts", time.monotonic()
    for cell in pool.cells:
        while (asked := time.monotonic()) and cell.get(f"{path}/live.m3u8").content != playlist.body:
            assert headers and asked - changed < 1


def test_a_playlist_works_behind_the_redirect(origin, pool, path):
    origin.publish(f"{path}/index.m3u8", body=b"#EXTM3U\nmedia/1.ts")
    segment = origin.publish(f"{path}/media/1.ts", 100)
    response = pool.watch(f"{path}/index.m3u8", headers={"Origin": "http://page.test"})
    for hop in [*response.history, response]:
        assert hop.headers["access-control-allow-origin"] == "*"
    for base in [response.history[0].url, response.url]:
        assert httpx.get(urljoin(str(base), "media/1.ts"), follow_redirects=True).content == segment.body


def test_cors_headers_appear_once(origin, pool, path):
    cors = {"Access-Control-Allow-Origin": "http://page.test", "Access-Control-Expose-Headers": "X-Mine"}
    origin.publish(path, 10, headers=cors)
    for response in everywhere(pool, path, origin="http://page.test"):
        assert response.headers.get_list("access-control-allow-origin") == ["http://page.test"]
        (exposed,) = response.headers.get_list("access-control-expose-headers")
        assert "x-mine" in exposed and "content-range" in exposed


@pytest.mark.parametrize("status", [404, 500, 302])
def test_errors_and_redirects_are_passed_on_and_not_kept(origin, pool, path, status):
    target = origin.publish(path + "?moved", 10)
    film = origin.publish(
        path, body=b"sorry", status=status, headers={"Location": f"{origin.url}{path}?moved"}
    )
    assert {(r.status_code, r.content) for r in everywhere(pool, path)} == {(status, b"sorry")}
    assert not target.requests
    film.status, film.body = 200, b"here"
    assert {(r.status_code, r.content) for r in everywhere(pool, path)} == {(200, b"here")}


@pytest.mark.parametrize("own", ["/docs", "/metrics", "/health", "/openapi.json", "/"])
def test_no_origin_path_is_shadowed(origin, pool, own):
    page = origin.publish(own, 50)
    assert {response.content for response in everywhere(pool, own)} == {page.body}


def test_other_methods_pass_through_and_invalidate(origin, pool, path):
    film = origin.publish(path, body=b"before")
    everywhere(pool, path)
    film.body = b"after"
    assert pool.cells[0].request("PUT", path, content=b"a viewer's bytes").status_code == 200
    assert film.requests[-1][::2] == ("PUT", b"a viewer's bytes")
    for cell in pool.cells if groups(pool) == 1 else pool.cells[:1]:
        assert cell.get(path).content == b"after"


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_range_of_any_object_is_of_one_version(stage, data):
    origin, pool = stage
    path = f"/drawn-{len(origin.resources)}.mp4"
    sizes = st.sampled_from([1, 999, MIB - 1, MIB, MIB + 1, 2 * MIB]) | st.integers(1, 3 * MIB)
    lifetime = {"Cache-Control": data.draw(st.sampled_from(["max-age=3600", "no-cache"]))}
    habits = {"ranges": data.draw(st.booleans()), "tagged": data.draw(st.booleans())}
    versions = []
    for _ in range(6):
        if not versions or data.draw(st.integers(0, 2)) == 0:
            size = len(versions[-1]) if versions and data.draw(st.booleans()) else data.draw(sizes)
            versions.append(origin.publish(f"{path}?{len(versions)}", size).body)
            origin.publish(path, body=versions[-1], headers=lifetime, **habits)
        start = data.draw(st.integers(0, len(versions[-1])))
        stop = start + data.draw(st.integers(1, 2 * MIB))
        cell = data.draw(st.sampled_from(pool.cells))
        try:
            response = cell.get(path, headers={"Range": f"bytes={start}-{stop - 1}"})
        except httpx.RemoteProtocolError:
            assert len(versions) > 1
            continue
        allowed = versions[-1:] if lifetime["Cache-Control"] == "no-cache" else versions
        if response.status_code == 416:
            assert any(len(body) <= start for body in allowed)
            continue
        whole = response.status_code == 200
        matching = [body for body in allowed if response.content == (body if whole else body[start:stop])]
        assert matching, response.status_code
        assert not habits["tagged"] or response.headers["etag"] in map(tag_of, matching)
