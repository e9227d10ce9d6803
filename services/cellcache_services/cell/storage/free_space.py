"""Lowers a cell's capacity to what its file system has room for, as nginx's `min_free` does."""

import logging
import os
from pathlib import Path

from cellcache.sizes import MIB, format_size
from cellcache_services.cell.storage.store import Store

log = logging.getLogger(__name__)

_MOST_RESERVED = 64 * MIB
_RESERVED_SHARE = 0.05
_RESERVED_INODES = 64
_FUTILE_RESERVES = 4
"""If evicting this many reserves has freed nothing, a snapshot or another program takes all that we give."""


class FreeSpace:
    """A full file system would refuse every write while nothing was evicted, and so freeze the cache."""

    def __init__(self, store: Store, folder: Path) -> None:
        self._store = store
        self._folder = folder
        self._configured = store.ledger.capacity
        self._given_up = 0
        self._warned = False

    async def fit(self) -> None:
        """Set the ledger's capacity, and evict what no longer fits."""
        store, ledger = self._store, self._store.ledger
        await store.loaded.wait()
        # The writer works in order, so its answer counts exactly the pieces that the ledger has now.
        used, pieces, refused, store.out_of_space = ledger.used, len(ledger), store.out_of_space, False
        try:
            status = await store.writer.run(os.statvfs, self._folder)
        except OSError:
            return
        if not status.f_blocks:  # it does not tell
            return
        reserve = min(_MOST_RESERVED, int(status.f_blocks * status.f_frsize * _RESERVED_SHARE))
        free = 0 if refused else status.f_bavail * status.f_frsize  # a quota shows only in refusals
        spare = free - reserve
        if status.f_files and pieces:
            spare = min(spare, (status.f_favail - _RESERVED_INODES) * (used // pieces))
        self._given_up = 0 if free > reserve // 2 else self._given_up - min(0, spare)
        if self._given_up > _FUTILE_RESERVES * reserve:
            spare = max(0, spare)
        capacity = min(self._configured, max(0, used + spare))
        if ledger.used > capacity - reserve and capacity < self._configured and not self._warned:
            self._warned = True
            log.warning("the file system has room for only %s, less than --capacity", format_size(capacity))
        if capacity != ledger.capacity:
            store.resize(capacity)
