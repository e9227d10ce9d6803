"""Viewers who take nothing are dropped, and those who read slowly are served."""

import socket
import sys
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

import psutil
import pytest

from cellcache.sizes import KIB, MIB
from cellcache_loadgen.launch import CELLCACHE

IMPATIENT = (
    "from cellcache_services.cell.server import socket_io; socket_io.SEND_SECONDS = 4; "
    "from cellcache_cli.main import main; main()"
)


def ask(stack, cell, path):
    viewer = stack.enter_context(socket.socket())
    viewer.settimeout(60)
    viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * KIB)
    viewer.connect(("127.0.0.1", urlsplit(cell.url).port))
    viewer.sendall(f"GET {path} HTTP/1.1\r\nHost: cell\r\nConnection: close\r\n\r\n".encode())
    return viewer


@pytest.mark.parametrize("timeout", ["short", pytest.param("real", marks=pytest.mark.slow)])
def test_a_hundred_who_stop_reading_are_dropped_and_one_at_128_kbit_is_served(
    start_cell, origin, wait_until, timeout
):
    program = CELLCACHE
    if timeout == "short":
        program = (sys.executable, "-c", IMPATIENT)
    cell, film = start_cell(program, origin=origin.url), origin.publish("/film.mp4", 12 * MIB)
    cell.get("/film.mp4")
    cell.settle()
    process = psutil.Process(cell.pid)
    descriptors, memory = process.num_fds(), process.memory_info().rss

    def in_progress(count):
        return f"\ncellcache_requests_in_progress {count}.0" in cell.get("/_cellcache/metrics").text

    with ExitStack() as stack:
        steady = ask(stack, cell, "/film.mp4")
        stalled = [ask(stack, cell, "/film.mp4") for _ in range(100)]
        wait_until(lambda: in_progress(101))
        assert process.memory_info().rss < memory + 20 * MIB
        received, began = bytearray(), time.monotonic()
        while not in_progress(1):
            assert time.monotonic() < began + 200, "the stalled viewers are still there"
            received += steady.recv(max(1, int(16_000 * (time.monotonic() - began)) - len(received)))
            time.sleep(0.25)
        assert process.num_fds() < descriptors + 20
        while part := steady.recv(MIB):
            received += part
        assert received.partition(b"\r\n\r\n")[2] == film.body
        with pytest.raises(ConnectionResetError):
            while stalled[0].recv(MIB):
                pass
