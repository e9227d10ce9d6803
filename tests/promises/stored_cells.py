"""Makes a sample of what cells store, with every kind of piece in it.

For a new format version, run `python -m tests.promises.stored_cells tests/promises/stored/cells-N.tar`.
"""

import asyncio
import sys
import tarfile
import tempfile
from pathlib import Path

from cellcache.messages import Orders, Purge, Rules
from cellcache.sizes import KIB
from tests.cell.memory_group import Library, MemoryGroup

SIZES = {"/whole": 900, "/replicated": 700, "/striped": 33 * KIB, "/shared": 5 * KIB}


async def fill(folder):
    async with MemoryGroup(folder, 3, Library(SIZES)) as group:
        await group.plan(Rules(placement="shared", policy="lfu"))
        await group.read("cell-1", "/shared")
        await group.rest()
        await group.plan(Rules(placement="pooled", policy="decayed"))
        for cell in group.cells.values():
            await cell.obey(Orders(purges=[Purge(number=1, path="/gone", scope="prefix")]))
        await group.read("cell-1", "/whole")
        for path in ["/replicated", "/striped"] * 3:
            await group.read("cell-2", path)
            await group.rest()


def _anonymous(entry):
    if entry.name.endswith("-shm"):
        return None
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "x") as archive:
        asyncio.run(fill(Path(scratch)))
        archive.add(scratch, ".", filter=_anonymous)
