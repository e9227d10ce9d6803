"""The origin, as a process with a media folder."""

import http.client
import os
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random

import httpx
import pytest
import xxhash

from cellcache.coding import Code
from cellcache.sizes import KIB, MIB
from cellcache.synthetic import content, path_for
from tests.support.running import running_origin

FILM = Random(1).randbytes(2 * MIB + 17)


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    around = tmp_path_factory.mktemp("origin")
    folder = around / "media"
    (folder / "live").mkdir(parents=True)
    (folder / "film.mp4").write_bytes(FILM)
    (folder / "alias.mp4").symlink_to("film.mp4")
    (folder / ".env").write_text("private")
    (around / "outside.txt").write_text("private")
    (folder / "link.txt").symlink_to(around / "outside.txt")
    (folder / "up").symlink_to(around)
    os.mkfifo(folder / "pipe")
    return folder


@pytest.fixture(scope="module")
def origin(media):
    with running_origin(media=media) as running:
        yield running


def test_a_file_comes_whole_and_is_counted(origin):
    with origin.counting() as backhaul:
        assert origin.get("/film.mp4").content == FILM
        assert origin.request("HEAD", "/alias.mp4").headers["content-length"] == str(len(FILM))
    assert (backhaul.requests, backhaul.bytes) == (2, len(FILM))
    assert "cellcache_origin_sent_bytes_total" in origin.get("/_cellcache/metrics").text


def test_ranges_and_validators(origin):
    part = origin.get("/film.mp4", headers={"Range": "bytes=1048570-1048580"})
    assert (part.status_code, part.content) == (206, FILM[1048570:1048581])
    assert part.headers["content-range"] == f"bytes 1048570-1048580/{len(FILM)}"
    assert origin.get("/film.mp4", headers={"If-None-Match": part.headers["etag"]}).status_code == 304
    assert origin.get("/film.mp4", headers={"If-Match": '"other"'}).status_code == 412
    assert origin.get("/film.mp4", headers={"Range": "bytes=0-1", "If-Range": '"other"'}).content == FILM
    beyond = origin.get("/film.mp4", headers={"Range": "bytes=99999999-"})
    assert (beyond.status_code, beyond.headers["content-range"]) == (416, f"bytes */{len(FILM)}")


@pytest.mark.parametrize(
    ("name", "media_type", "lifetime"),
    [
        ("index.m3u8", "application/vnd.apple.mpegurl", 1),
        ("index.MPD", "application/dash+xml", 1),
        ("0.ts", "video/mp2t", 3600),
        ("0.m4s", "video/iso.segment", 3600),
        ("été 100%.vtt", "text/vtt", 3600),
        ("bare", "application/octet-stream", 3600),
    ],
)
def test_players_get_the_right_type_and_playlists_stay_fresh(origin, media, name, media_type, lifetime):
    (media / "live" / name).write_bytes(b"")
    response = origin.get("/live/" + name.replace("%", "%25"))
    assert response.headers["content-type"] == media_type
    assert response.headers["cache-control"] == f"public, max-age={lifetime}"


def test_a_file_replaced_by_one_of_the_same_size_and_date_has_a_new_tag(origin, media):
    tags = []
    for text in ("one", "two"):
        (media / "draft").write_text(text)
        os.utime(media / "draft", (0, 0))
        (media / "draft").replace(media / "news.txt")
        tags.append(origin.get("/news.txt").headers["etag"])
    assert tags[0] != tags[1]


@pytest.mark.parametrize(
    "path",
    [
        "/../outside.txt",
        "/%2e%2e/outside.txt",
        "/live/..%2f..%2foutside.txt",
        "/link.txt",
        "/up/outside.txt",
        "/.env",
        "/pipe",
        "/live",
        "/",
        "/film.mp4%00",
        "/" + "n" * 5000,
    ],
    ids=lambda path: path[:30],
)
def test_only_plain_files_inside_the_folder_are_served(origin, path):
    connection = http.client.HTTPConnection(origin.url.removeprefix("http://"))  # It sends paths as they are.
    connection.request("GET", path)
    assert connection.getresponse().status == 404
    connection.close()


def test_a_range_deep_in_a_huge_synthetic_object(origin):
    size = 10**12
    response = origin.get(path_for("a/b c", size), headers={"Range": "bytes=-1000"})
    assert response.content == content("a/b c", size, size - 1000)


def test_packets_decode_to_the_block(origin):
    ids = range(100)
    query = {"path": "/film.mp4", "block": 1, "symbols": 64, "ids": ",".join(map(str, ids))}
    response = origin.get("/_cellcache/packets", params=query)
    assert Code(MIB, 64).decode([(ids, response.content)]) == FILM[MIB : 2 * MIB]
    assert response.headers["cellcache-digest"] == xxhash.xxh3_128_hexdigest(FILM[MIB : 2 * MIB])
    assert response.headers["cellcache-size"] == str(len(FILM))
    for change, status in [({"block": 3}, 404), ({"symbols": 1}, 422), ({"ids": "9999999999"}, 422)]:
        assert origin.get("/_cellcache/packets", params=query | change).status_code == status


def test_a_slow_link_is_shared_and_not_spent_on_a_reader_who_left(start_origin, media):
    origin = start_origin(media=media, rate_limit="1MiB/s", delay=0.1)
    began = time.monotonic()
    with ThreadPoolExecutor() as threads:
        list(threads.map(origin.get, [path_for("a", 256 * KIB), path_for("b", 256 * KIB)]))
    assert time.monotonic() - began > 0.55

    with origin.counting() as backhaul:
        with httpx.stream("GET", origin.url + path_for("long", 100 * MIB)) as response:
            next(response.iter_bytes())
        origin.get(path_for("c", 256 * KIB))
    with origin.counting() as afterwards:
        origin.get(path_for("d", 64 * KIB))
    assert backhaul.bytes < 10 * MIB
    assert afterwards.bytes == 64 * KIB

    (media / "edited.mp4").write_bytes(FILM)
    with (
        httpx.stream("GET", f"{origin.url}/edited.mp4") as response,
        pytest.raises(httpx.RemoteProtocolError),
    ):
        (media / "edited.mp4").write_bytes(FILM[::-1])
        response.read()
