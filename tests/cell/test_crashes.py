"""Whatever happens to a cell's disk, the cell starts and serves right bytes.

`CELLCACHE_CRASHES=200` runs the long version.
"""

import os
import random
import resource
import subprocess
import threading
from contextlib import suppress

import httpx
import pytest

from cellcache.sizes import KIB, MIB

CRASHES = int(os.environ.get("CELLCACHE_CRASHES", "4"))
CAPACITY = 12 * MIB


@pytest.fixture
def films(origin):
    dice = random.Random(1)
    return {f"/{n}": origin.publish(f"/{n}", dice.randrange(1, 3 * MIB)).body for n in range(24)}


def assert_right_bytes(cell, films):
    for path, body in films.items():
        assert cell.get(path).content == body


def disk_use(cell):
    return sum(path.stat().st_blocks * 512 for path in cell.state_dir.glob("pieces/*/*"))


@pytest.mark.timeout(60 + 30 * CRASHES)
def test_kill_9_during_writes(start_cell, origin, films, wait_until):
    cell, dice, hits = start_cell(origin=origin.url, capacity=CAPACITY), random.Random(9), 0

    def churn(paths):
        with suppress(httpx.TransportError):
            for path in paths:
                cell.get(path)

    for _ in range(CRASHES):
        # Content that is new to the cell, and asked for until it is admitted, keeps it writing.
        writers = [threading.Thread(target=churn, args=(dice.choices(list(films), k=500),)) for _ in range(3)]
        asked = len(origin.targets) + dice.randrange(1, 20)
        for writer in writers:
            writer.start()
        wait_until(lambda asked=asked: len(origin.targets) >= asked)
        while not (cell.state_dir / "pieces" / "unfinished").exists() and any(w.is_alive() for w in writers):
            pass
        cell.kill()
        for writer in writers:
            writer.join()
        assert disk_use(cell) <= CAPACITY

        cell.start()
        for path, body in films.items():
            for start in range(0, len(body), MIB):
                kept = {"Cache-Control": "only-if-cached", "Range": f"bytes={start}-{start + MIB - 1}"}
                response = cell.get(path, headers=kept)
                assert response.status_code == 504 or response.content == body[start : start + MIB]
                hits += response.status_code == 206
    assert hits >= CRASHES
    assert_right_bytes(cell, films)


def test_flipped_bits_and_torn_files(start_cell, origin, films):
    cell, dice = start_cell(origin=origin.url), random.Random(3)
    assert_right_bytes(cell, films)
    cell.settle()
    cell.kill()
    files = sorted(cell.state_dir.glob("pieces/*/*"))
    for number, file in enumerate(files):
        stored = bytearray(file.read_bytes())
        stored[dice.randrange([24, 300, len(stored)][number % 3])] ^= 1 << dice.randrange(8)
        file.write_bytes(stored[: dice.randrange(len(stored))] if number % 5 == 0 else stored)
    (cell.state_dir / "state.json").write_text('{"format": 1, "dig')

    cell.start()
    assert_right_bytes(cell, films)
    assert f"cellcache_damaged_pieces_total {len(files)}.0" in cell.get("/_cellcache/metrics").text
    asked = len(origin.targets)
    assert_right_bytes(cell, films)
    assert len(origin.targets) == asked


def test_a_disk_that_takes_nothing_more(start_cell, origin, films):
    cell = start_cell(origin=origin.url)
    resource.prlimit(cell.pid, resource.RLIMIT_FSIZE, (16 * KIB, 16 * KIB))
    whole = origin.publish("/whole", 2 * MIB, ranges=False)

    assert_right_bytes(cell, films | {"/whole": whole.body})
    cell.settle()
    assert cell.log().count("cannot write to the disk") == 1
    assert "cellcache_write_failures_total 0.0" not in cell.get("/_cellcache/metrics").text
    cell.restart()
    assert_right_bytes(cell, films)


def test_a_file_system_that_fills_up(start_cell, origin, films, tmp_path):
    folder = tmp_path / "small"
    folder.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", folder], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root")
    try:
        cell = start_cell(origin=origin.url, state_dir=folder)
        assert_right_bytes(cell, films)
        cell.settle()
        assert cell.log().count("No space left on device") == 1
        cell.restart()
        assert_right_bytes(cell, films)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
