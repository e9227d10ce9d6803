"""What cells stored with a release opens, whole, in every later one."""

import tarfile
from pathlib import Path

import pytest

from cellcache.placement import Role
from cellcache_services.cell.storage import pieces, state
from tests.cell.memory_group import Library, MemoryGroup
from tests.promises.stored_cells import SIZES

STORED = Path(__file__).with_name("stored")


def test_the_current_format_has_a_sample():
    assert (STORED / f"cells-{max(pieces.FORMAT, state.FORMAT)}.tar").exists()


@pytest.mark.parametrize("sample", sorted(STORED.glob("cells-*.tar")), ids=lambda path: path.stem)
async def test_a_stored_group_serves_everything_without_its_origin(sample, tmp_path):
    with tarfile.open(sample) as archive:
        archive.extractall(tmp_path, filter="data")
    files, library = len(list(tmp_path.glob("*/pieces/**/*.*"))), Library(SIZES)
    async with MemoryGroup(tmp_path, 3, library) as group:
        cells = group.cells.values()
        assert sum(len(cell.store.ledger) for cell in cells) == files
        assert all(any(cell.store.slots(role) for cell in cells) for role in Role)
        assert {(cell.charter.rules.placement, cell.purges.number) for cell in cells} == {("pooled", 1)}
        for name in group.cells:
            for path in SIZES:
                assert await group.read(name, path) == library.body(path)
        group.network.cut_off = {"cell-2"}
        for path in ("/striped", "/replicated"):
            assert await group.read("cell-1", path) == library.body(path)
    assert library.bytes_sent == 0
