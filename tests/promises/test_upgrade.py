"""A rolling upgrade under load, from the last release's own code."""

import os
import random
import signal
import subprocess
import sys
import tarfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from cellcache import synthetic
from tests.support.waiting import wait_until

RELEASE = "961fb83"
PACKAGES = ("shared", "client", "services", "loadgen", "cli")
SIZES = (3_000, 100_000, 1_048_576, 2_500_000)
POPULAR = [(f"popular-{number}", SIZES[number % 4]) for number in range(12)]
SEEN_ONCE = [(f"rare-{number}", SIZES[number % 4]) for number in range(16)]


@pytest.fixture
def release(tmp_path):
    """A PYTHONPATH under which `cellcache` is the release."""
    archive = tmp_path / "release.tar"
    command = ["git", "-C", Path(__file__).parents[2], "archive", "-o", archive, RELEASE, *PACKAGES]
    if subprocess.run(command, capture_output=True).returncode:
        pytest.skip(f"needs a clone that has the commit {RELEASE}")
    with tarfile.open(archive) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tmp_path / "release")
    subprocess.run([sys.executable, "-m", "compileall", "-qq", tmp_path / "release"], check=True)
    return os.pathsep.join(str(tmp_path / "release" / package) for package in PACKAGES)


def read(cell, name, size, start=0):
    response = cell.get(synthetic.path_for(name, size), headers={"Range": f"bytes={start}-"} if start else {})
    assert response.is_success, response.text
    assert response.content == synthetic.content(name, size, start), f"{cell.id} sent wrong bytes"


@contextmanager
def viewers(pool, restarting):
    """Read popular objects at all cells. Only a request to a cell that is being restarted may break."""
    stop, served = threading.Event(), Counter()

    def watch(dice):
        while not stop.wait(0.05):
            cell, (name, size) = dice.choice(pool.cells), dice.choice(POPULAR)
            excused = cell in restarting
            try:
                read(cell, name, size, dice.choice([0, dice.randrange(size)]))
                served[cell.id] += 1
            except httpx.TransportError:
                assert excused or cell in restarting, f"a request to {cell.id} broke"

    with ThreadPoolExecutor(2) as threads:
        watching = [threads.submit(watch, random.Random(seed)) for seed in range(2)]
        try:
            yield served
        finally:
            stop.set()
            for each in watching:
                each.result()


def test_a_pool_is_upgraded_one_service_at_a_time_and_keeps_its_cache(release, start_pool, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", release)
        pool = start_pool(cells=3, capacity="256MiB")
    first, second, third = pool.cells
    assert "clock" not in first.stats(), "this is not the release"
    for number, (name, size) in enumerate(POPULAR * 3 + SEEN_ONCE):
        read(pool.cells[number % 3], name, size)
    cached, restarting = POPULAR + SEEN_ONCE, set()

    def whole_again():
        stats = pool.stats()
        heard = all(cell["state"] == "live" and not cell["repairs_pending"] for cell in stats["cells"])
        return heard and all(
            "\ncellcache_silent_peers 0" in c.get("/_cellcache/metrics").text for c in pool.cells
        )

    with pool.origin.counting() as backhaul, viewers(pool, restarting) as served:
        for step, service in enumerate([first, pool.controller, second, third]):
            restarting.add(service)
            service.kill(signal.SIGTERM)
            service.start()
            restarting.clear()
            wait_until(whole_again, "the pool to be whole again")
            cached += [(f"new-{step}-{number}", 1_200_000) for number in range(3)]
            for number, (name, size) in enumerate(cached):
                read(pool.cells[(number + step) % 3], name, size)
            assert pool.watch(synthetic.path_for(*POPULAR[0])).is_success

    old_bytes = sum(size for _, size in POPULAR + SEEN_ONCE)
    again = backhaul.bytes - (sum(size for _, size in cached) - old_bytes)
    print(f"{served.total()} requests; {again} of {old_bytes} bytes fetched again")
    assert len(served) == 3
    assert all(cell["clock_skew"] is not None for cell in pool.stats()["cells"]), "these are not of today"
    assert again < old_bytes / 100
    assert not any("Traceback" in cell.log() for cell in pool.cells)
