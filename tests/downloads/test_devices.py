"""Device processes share a video over UDP."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import httpx
import pytest

from cellcache import synthetic
from cellcache.sizes import MIB
from cellcache_loadgen.launch import CELLCACHE, as_flags
from tests.support.command import reserved_port
from tests.support.pool import Service
from tests.support.running import running_pool

SIZE = 10 * MIB + 321


@pytest.fixture(scope="module")
def pool():
    with running_pool(cells=1) as running:
        yield running


@pytest.fixture
def start_devices(pool, tmp_path):
    token = pool.controller.get("/v1/devices/token", token=True).json()["token"]
    with ExitStack() as stack, httpx.Client(timeout=120) as client:

        def start(count: int, **options) -> list[Service]:
            devices = []
            for _ in range(count):
                port = stack.enter_context(reserved_port())
                flags = as_flags({"port": port, "controller": pool.controller.url, "token": token} | options)
                entry = {"url": f"http://127.0.0.1:{port}", "pid": None, "log": tmp_path / f"{port}.log"}
                entry["command"] = [*CELLCACHE, "serve", "device", *flags]
                devices.append(stack.enter_context(closing(Service(entry, client))))
            with ThreadPoolExecutor() as threads:
                list(threads.map(Service.start, devices))
            return devices

        yield start


def stats(device) -> dict[str, int]:
    return device.get("/_cellcache/stats").json()


def play(device, name: str, size: int = SIZE) -> bool:
    return device.get(synthetic.path_for(name, size)).content == synthetic.content(name, size)


def test_three_devices_on_a_lossy_link_download_one_copy_between_them(pool, start_devices):
    devices, before = start_devices(3, drop=0.1), pool.stats()["totals"]["served_bytes"]
    with ThreadPoolExecutor() as threads:
        assert all(threads.map(play, devices, ["match"] * 3))
    assert pool.stats()["totals"]["served_bytes"] - before <= 1.3 * SIZE
    keeper, *others = sorted(map(stats, devices), key=lambda counts: counts["downloaded_bytes"])
    assert keeper["downloaded_bytes"] < 0.1 * SIZE < others[0]["downloaded_bytes"]
    assert keeper["kept_bytes"] == SIZE
    assert keeper["repeats_asked"] > 0


def test_a_latecomer_plays_from_a_neighbour_and_goes_on_when_it_dies(start_devices):
    early, late = start_devices(2)
    assert play(early, "news")
    path = synthetic.path_for("news", SIZE)
    part = late.get(path, headers={"Range": f"bytes=1000-{2 * MIB}"})
    assert (part.status_code, part.content) == (206, synthetic.content("news", SIZE, 1000, 2 * MIB + 1))
    assert stats(late)["downloaded_bytes"] < 0.1 * MIB
    early.kill()
    assert play(late, "news")


def test_a_device_out_of_range_plays_alone_and_answers_as_a_server_should(start_devices):
    (here,), (there,) = (start_devices(1, position=place, gather_seconds=0.3) for place in ("0,0", "16,0"))
    assert all(play(device, "clip", 5000) for device in (here, there))
    assert stats(there)["symbols_received"] == stats(there)["neighbours"] == 0
    path = synthetic.path_for("clip", 5000)
    assert here.request("HEAD", path).headers["content-length"] == "5000"
    assert here.get(path, headers={"Range": "bytes=5000-"}).status_code == 416
    assert here.get("/missing.mp4").status_code == 404
    assert play(here, "empty", 0)


def test_finding_neighbours_needs_a_token_and_the_device_token_opens_nothing_else(pool):
    controller, interest = pool.controller, {"device": "0" * 16, "title": "/a", "port": 9}
    token = controller.get("/v1/devices/token", token=True).json()["token"]
    headers = {"Authorization": f"Bearer {token}"}
    assert controller.post("/v1/devices", json=interest).status_code == 401
    assert controller.post("/v1/devices", json=interest, headers=headers).json()["neighbours"] == []
    assert controller.post("/v1/devices", json=interest | {"port": 0}, headers=headers).status_code == 422
    assert controller.get("/v1/devices/token", headers=headers).status_code == 401
