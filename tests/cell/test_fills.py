"""Bytes flow as they arrive, and the origin is asked only for what viewers need."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest.mock import Mock

import httpx
import pytest

from cellcache.http.ranges import ByteRange
from cellcache.messages import Rules
from cellcache.sizes import KIB, MIB
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.reading import Reading
from tests.cell.memory_group import Library, MemoryGroup
from tests.cell.scripted_origin import scripted_origin
from tests.support.running import running_pool
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def stage():
    """A pool that is full of favourites, so that it turns cold blocks away."""
    with scripted_origin() as origin, running_pool(cells=3, capacity="4MiB", origin=origin.url) as pool:
        for number in range(40):
            origin.publish(f"/favourite-{number}", 400 * KIB)
        for _ in range(5):
            for number in range(40):
                pool.cells[number % 3].get(f"/favourite-{number}")
            pool.settle()
        yield origin, pool


@pytest.fixture
def origin(stage):
    return stage[0]


@pytest.fixture
def pool(stage):
    return stage[1]


@contextmanager
def watching(cell, path, **headers):
    """Yields a function that takes at least so many more bytes."""
    with httpx.stream("GET", cell.url + path, headers=headers, timeout=30) as response:
        parts = response.iter_raw()

        def take(size):
            taken = b""
            while len(taken) < size:
                taken += next(parts)
            return taken

        yield take


def ranges_asked(resource):
    return [headers["Range"] for _, headers, _ in resource.requests]


def test_viewers_on_every_cell_get_the_start_of_a_block_that_is_still_arriving(origin, pool):
    film = origin.publish("/arriving", 3 * MIB, hold_at=64 * KIB)
    with ExitStack() as stack:
        viewers = [stack.enter_context(watching(cell, "/arriving")) for cell in pool.cells]
        assert [take(64 * KIB) for take in viewers] == [film.body[: 64 * KIB]] * 3
        film.release.set()
        with ThreadPoolExecutor() as threads:
            assert set(threads.map(lambda take: take(3 * MIB - 64 * KIB), viewers)) == {film.body[64 * KIB :]}
    assert ranges_asked(film) == ["bytes=0-"]


def test_ten_cold_objects_all_start_before_any_has_a_block(origin, pool):
    films = [origin.publish(f"/ten-{number}", 2 * MIB, hold_at=64 * KIB) for number in range(10)]
    with ExitStack() as stack:
        for number, film in enumerate(films):
            take = stack.enter_context(watching(pool.cells[number % 3], f"/ten-{number}"))
            assert take(64 * KIB) == film.body[: 64 * KIB]


def test_a_seek_starts_at_its_offset_and_its_fill_ends_when_the_viewer_leaves(origin, pool):
    start, cell = 5 * MIB - 50_000, pool.cells[1]
    film = origin.publish("/seek", 12 * MIB, hold_at=start + 128 * KIB)
    before = cell.stats()["counters"]["origin_bytes"]
    with watching(cell, "/seek", Range=f"bytes={start}-") as take:
        assert take(100_000)[:100_000] == film.body[start : start + 100_000]
    wait_until(lambda: not cell.metric("requests_in_progress") and not cell.metric("fills"))
    film.release.set()
    pool.settle()
    assert ranges_asked(film) == [f"bytes={start}-"]
    assert cell.stats()["counters"]["origin_bytes"] - before <= 128 * KIB


@pytest.mark.parametrize("step", [50_000, 300 * KIB, MIB + 1])
def test_a_cold_film_read_in_ranges_through_a_full_pool_costs_one_copy(origin, pool, step):
    path = f"/ranges-{step}"
    film = origin.publish(path, 4 * MIB)
    for number, start in enumerate(range(0, 4 * MIB, step)):
        response = pool.cells[number // 2 % 3].get(
            path, headers={"Range": f"bytes={start}-{start + step - 1}"}
        )
        assert response.content == film.body[start : start + step]
    pool.settle()
    assert film.bytes_sent == 4 * MIB


async def test_one_viewers_ranges_of_a_block_count_as_one_request(tmp_path):
    async with MemoryGroup(tmp_path, 1, Library({"/film": MIB})) as group:
        await group.plan(Rules())
        cell = group.cells["cell-1"]
        ledger = cell.store.ledger
        ledger.admit, ledger.hit = Mock(wraps=ledger.admit), Mock(wraps=ledger.hit)
        for viewer in ("ann", "bob"):
            for start in range(0, MIB, 128 * KIB):
                reading = Reading(cell.objects, Want("/film", "/film", viewer=viewer))
                await reading.open(ByteRange(start, start + 128 * KIB - 1))
                await reading.read(start, start + 128 * KIB)
                reading.close(finished=True)
                await group.rest()
        assert (ledger.admit.call_count, ledger.hit.call_count) == (1, 1)


@pytest.mark.parametrize("refusals", [[], [429, 503]])
def test_a_fill_that_breaks_or_is_throttled_resumes(origin, pool, refusals):
    path = f"/resumed-{len(refusals)}"
    film = origin.publish(path, 2 * MIB, break_after=MIB + 64 * KIB, hold_at=MIB)
    with watching(pool.cells[2], path) as take:
        body = take(MIB)
        film.refusals += refusals
        film.release.set()
        assert body + take(MIB) == film.body
    assert film.bytes_sent == 2 * MIB
    assert len(film.requests) == 2 + len(refusals)


def test_an_origin_that_keeps_failing_is_asked_a_bounded_number_of_times(origin, pool):
    film = origin.publish("/hopeless", 2 * MIB, break_after=64 * KIB)
    with pytest.raises(httpx.RemoteProtocolError):
        pool.cells[0].get("/hopeless")
    assert len(film.requests) == 5


def test_an_endless_stream_is_not_joined_late_and_ends_with_its_viewer(origin, pool):
    habits = {"headers": {"Content-Type": "video/mp2t"}, "tagged": False, "ranges": False, "length": False}
    stream, cell = origin.publish("/live", 64 * MIB, hold_at=64 * KIB, **habits), pool.cells[0]
    with watching(cell, "/live") as take:
        take(64 * KIB)

        def a_later_viewer_gets_a_response_of_its_own():
            with watching(pool.cells[1], "/live") as later:
                later(1)
            return len(stream.requests) > 1

        wait_until(a_later_viewer_gets_a_response_of_its_own)
    stream.release.set()
    wait_until(lambda: not any(cell.metric("fills") for cell in pool.cells))
    assert stream.bytes_sent < 32 * MIB


def test_a_paused_viewer_holds_its_fill_back(origin, pool):
    origin.publish("/paused", 64 * MIB)
    cell, counts = pool.cells[0], []
    with watching(cell, "/paused") as take:
        take(1)

        def fill_rests():
            counts.append(cell.stats()["counters"]["origin_bytes"])
            return counts[-5:] == counts[-1:] * 5

        wait_until(fill_rests)
        assert cell.metric("fills") == 1
        assert cell.metric("memory_bytes") < 24 * MIB
