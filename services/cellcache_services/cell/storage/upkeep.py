"""Background passes over a cell's disk: loading the ledger, rebuilding the index, purging, scrubbing."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from itertools import islice

from cellcache.placement import Role
from cellcache_services.cell.purges import PurgeRule
from cellcache_services.cell.storage.disk import Missing
from cellcache_services.cell.storage.index import Entry, IndexDamaged, Slot
from cellcache_services.cell.storage.pieces import Damaged, Manifest
from cellcache_services.cell.storage.store import Store
from cellcache_services.runtime.rate import RateLimiter

log = logging.getLogger(__name__)

_BATCH = 512


async def keep_loaded(store: Store) -> None:
    """Fill the ledger from the index, and rebuild the index whenever it proves damaged.

    The cell serves meanwhile.
    """
    index = store.disk.index
    await store.writer.submit(store.disk.remove_unfinished)
    try:
        if await store.writer.submit(index.is_complete):
            async for page in pages(store):
                for entry in page:
                    _enter(store, entry.slot, entry.charge, entry.cells)
            store.loaded.set()
            await store.index_damaged.wait()
            raise IndexDamaged(5, "it cannot be read")
    except OSError as fault:
        log.warning("rebuilding the index from the pieces: %s", fault.strerror)
    while True:
        store.loaded.clear()
        store.index_damaged.clear()
        try:
            await store.writer.submit(index.reset)
            if await _index_files(store):
                await store.writer.submit(index.mark_complete)
        except OSError as fault:
            log.warning("cannot rebuild the index (%s); the next start tries again", fault.strerror)
        store.loaded.set()
        await store.index_damaged.wait()
        log.warning("rebuilding the index from the pieces: it cannot be read")


async def pages(store: Store, protected: bool = False, besides: str = "") -> AsyncIterator[list[Entry]]:
    """The index, oldest first. The options are those of `Index.page`."""
    after = 0
    while True:
        try:
            after, page = await store.readers.submit(store.disk.index.page, after, _BATCH, protected, besides)
        except IndexDamaged:
            store.index_damaged.set()
            raise
        if not page:
            return
        yield page


async def remove_purged(store: Store, rule: PurgeRule) -> None:
    """Delete the pieces that a purge covers, found by their keys."""
    for first, end in rule.key_ranges():
        while entries := await store.writer.submit(store.disk.index.between, first, end, rule.number, _BATCH):
            for entry in entries:
                store.ledger.release(*entry.slot)
                store.erase(entry.slot)
            await store.writer.submit(store.disk.index.delete, entries[-1].slot)  # raises if rows cannot go


async def scrub(store: Store, rate: RateLimiter) -> None:
    """Check every piece against its digest, and take in files whose rows a power cut lost."""
    await store.loaded.wait()
    async for page in pages(store):
        for entry in page:
            if store.holds(entry.slot):
                await store.check(entry.slot, remember=False)
                await rate.take(entry.charge)
    await _index_files(store)


async def _index_files(store: Store) -> bool:
    """Index the files that have no row. Whether all the rows could be written."""
    listing, complete = store.disk.listing(), True
    while slots := await store.writer.submit(_next_batch, listing):
        rows, damaged = await store.writer.submit(_describe, store, slots)
        for slot, damage in damaged:
            store.note_damage(slot, damage)
        rows = [row for row in rows if not (store.loaded.is_set() and store.holds(row[0]))]
        writing = store.writer.submit(store.disk.index.put, rows)
        for slot, charge, manifest in rows:
            _enter(store, slot, charge, manifest.cells)
        await asyncio.wait([writing])
        complete &= writing.exception() is None
    return complete


def _enter(store: Store, slot: Slot, charge: int, cells: tuple[str, ...]) -> None:
    if store.holds(slot):
        return
    in_other_role = slot[1] is not Role.COPY and store.slot(slot[0])
    if in_other_role or store.hold(slot, charge, cells) is None:
        store.erase(slot)


def _next_batch(listing: Iterator[Slot]) -> list[Slot]:
    return list(islice(listing, _BATCH))


def _describe(
    store: Store, slots: list[Slot]
) -> tuple[list[tuple[Slot, int, Manifest]], list[tuple[Slot, Damaged]]]:
    rows, damaged = [], []
    for slot in store.disk.index.unlisted(slots):
        try:
            rows.append(store.disk.describe(slot))
        except Missing:
            continue
        except Damaged as damage:
            damaged.append((slot, damage))
    return rows, damaged
