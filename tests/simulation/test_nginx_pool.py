"""The simulated nginx, which `compare` sets against cellcache, misses where the real one does."""

import os
import shutil
from http.client import HTTPConnection

import numpy as np
import pytest

from cellcache.sizes import KIB, MIB
from cellcache_loadgen.benchmarks.peers import hashed_pool, nginx
from cellcache_loadgen.benchmarks.peers.process import HOST, free_ports, wait_for
from cellcache_loadgen.comparison.nginx import misses, simulate_nginx
from cellcache_loadgen.simulation import Capacity, Scenario
from cellcache_loadgen.traces import Trace, generate


def ranges(size, *spans):
    """Requests for one object."""
    start, stop = np.array(spans).T
    zeros = np.zeros(len(spans), np.int32)
    return Trace(
        time=np.arange(len(spans), dtype=float),
        user=zeros,
        object=zeros,
        users=["ada"],
        objects=["/film.mp4"],
        sizes=np.array([size]),
        range_start=start,
        range_end=stop - 1,
    )


def test_a_slice_is_stored_by_the_use_that_reaches_the_minimum():
    assert misses([7] * 4, [1] * 4, capacity=5, min_uses=3) == [True, True, True, False]


def test_counts_are_forgotten_as_the_stored_slices_around_them_are_evicted():
    # Storing 3 evicts 2, and 1 is older still. So the next use of 1 is a first one again.
    assert misses([1, 2, 2, 3, 3, 1, 1, 1], [1] * 8, capacity=1, min_uses=2) == [True] * 7 + [False]


def test_a_range_costs_the_slices_that_it_touches():
    trace = ranges(5 * MIB + 10, (0, 2), (0, 0), (MIB - 1, MIB + 1), (5 * MIB, 5 * MIB + 10), (0, 2 * MIB))
    result = simulate_nginx(trace, Scenario(capacity=Capacity(9 * MIB), cells=2, train=0))

    assert result.fetched.tolist() == [MIB, 0, MIB, 10, 0]
    assert result.served_bytes == 2 * MIB + 14


def test_a_film_larger_than_any_box_is_held_by_the_pool():
    trace = ranges(100 * MIB, *[(0, 100 * MIB)] * 2)

    assert simulate_nginx(trace, Scenario(capacity=Capacity(50 * MIB), cells=4)).origin_bytes == 0


def test_the_best_minimum_is_chosen_for_each_capacity():
    trace = generate(requests=6000, objects=2000, size=MIB)
    tight, ample = (Scenario(capacity=Capacity(room * MIB), cells=3) for room in (20, 2000))
    each = [simulate_nginx(trace, tight, (uses,)).origin_bytes for uses in (1, 2, 3)]

    assert simulate_nginx(trace, tight).origin_bytes == min(each) < each[0]
    assert simulate_nginx(trace, ample).details["min_uses"] == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin"), reason="needs nginx")
def test_real_nginx_hits_and_misses_at_the_same_requests(tmp_path):
    held, length = 8, 60 * KIB  # With its header, each takes 64 KiB of disk.
    (tmp_path / "video").write_bytes(bytes(length))
    origin, front, metronome = (f"{HOST}:{port}" for port in free_ports(3))
    caches = "".join(
        f"proxy_cache_path c{uses} keys_zone=c{uses}:1m max_size={held * 64 + 32}k inactive=1d "
        "manager_files=10000 manager_sleep=10ms use_temp_path=off;"
        for uses in (1, 2, 3)
    )
    locations = "".join(
        f"location /{uses}/ {{ proxy_pass http://{origin}; proxy_cache c{uses}; "
        f"proxy_cache_min_uses {uses}; }}"
        for uses in (1, 2, 3)
    )
    http = f"""
        {caches} {nginx.upstream("metronome", metronome)} {hashed_pool._METRONOME.format(address=metronome)}
        server {{ listen {origin}; root {tmp_path}; location / {{ try_files /video =404; }} }}
        server {{ listen {front}; add_header X-Cache $upstream_cache_status; {locations} }}
    """
    keys = generate(requests=300, objects=60, taste=0).object.tolist()
    folder = tmp_path / "nginx"
    with (
        nginx.running(folder, http, int(front.split(":")[1])),
        hashed_pool._beating(metronome, folder / "metronome"),
    ):
        connection = HTTPConnection(front)
        for uses in (1, 2, 3):
            missed, files = [], folder / f"c{uses}"
            for key in keys:
                connection.request("GET", f"/{uses}/{key}")
                response = connection.getresponse()
                response.read()
                missed.append(response.headers["X-Cache"] != "HIT")
                wait_for(lambda files=files: len(os.listdir(files)) <= held, "nginx to evict")

            modelled = misses(keys, [1] * len(keys), held, uses)
            assert missed == modelled
