"""A cell that runs alone, and an origin that does as a test says."""

from contextlib import ExitStack, closing

import httpx
import pytest

from cellcache_loadgen.launch import CELLCACHE, as_flags
from tests.cell.scripted_origin import scripted_origin
from tests.support.command import reserved_port
from tests.support.pool import Cell

TOKEN = "a-token-for-tests"


@pytest.fixture
def origin():
    with scripted_origin() as server:
        yield server


@pytest.fixture
def start_cell(tmp_path):
    with ExitStack() as stack:

        def start(program=CELLCACHE, **options):
            port = stack.enter_context(reserved_port())
            options = {"id": "solo", "port": port, "state_dir": tmp_path / "cell", "token": TOKEN} | options
            command = [*program, "serve", "cell", *as_flags(options)]
            entry = options | {
                "url": f"http://127.0.0.1:{port}",
                "pid": 0,
                "command": command,
                "log": tmp_path / "log",
            }
            limits = httpx.Limits(max_keepalive_connections=0)
            client = stack.enter_context(httpx.Client(timeout=60, trust_env=False, limits=limits))
            cell = stack.enter_context(closing(Cell(entry, client, TOKEN)))
            cell.start()
            return cell

        yield start
