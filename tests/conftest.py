"""Fixtures for all tests."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from tests.support import waiting
from tests.support.browser import browser, page  # noqa: F401
from tests.support.command import Outcome, run_cellcache
from tests.support.pool import Origin, Pool
from tests.support.running import running_origin, running_pool


@pytest.fixture(scope="session")
def traces() -> Path:
    """The folder of real traces. They are not ours to distribute, so tests that need them skip without."""
    folder = os.environ.get("CELLCACHE_TRACES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CELLCACHE_TRACES to a folder of real traces")
    return Path(folder).absolute()


@pytest.fixture
def cellcache(tmp_path: Path) -> Callable[..., Outcome]:
    """`cellcache("trace", path, "--json")` runs the command in the test's own folder."""
    return partial(run_cellcache, cwd=tmp_path)


@pytest.fixture
def start_pool() -> Iterator[Callable[..., Pool]]:
    """`start_pool(cells=3, strategy="hash")` runs `cellcache up` until the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(running_pool(*arguments, **options))


@pytest.fixture
def start_origin() -> Iterator[Callable[..., Origin]]:
    """`start_origin(media=folder)` runs an origin alone until the test ends."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(running_origin(**options))


@pytest.fixture(scope="session")
def wait_until() -> Callable[..., object]:
    """`wait_until(lambda: ..., "what for")` returns the first true value."""
    return waiting.wait_until
