"""Reading a trace from a text or bytes."""

import pytest

from cellcache_loadgen.traces import ReadOptions, read_trace


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, ReadOptions(**options))

    return read
