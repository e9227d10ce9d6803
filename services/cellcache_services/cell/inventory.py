"""What this cell holds, for the controller to work out which titles would play with the origin away.

It reads the index and one header for each object, asks the origin nothing, and counts as no request.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress

from cellcache import playlists
from cellcache.http.heads import Head
from cellcache.http.kinds import TITLE_ENDINGS, Kind, kind_of
from cellcache.messages import HeldObject, Inventory
from cellcache.placement import Role, split_block_id
from cellcache.sizes import block_count, block_length
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.protocol import Want
from cellcache_services.cell.storage.disk import Disk
from cellcache_services.cell.storage.index import Entry
from cellcache_services.cell.storage.pieces import Damaged, in_memory

MAX_TITLES = 200
_KEYS_AT_ONCE = 200


async def titles(cell: Cell) -> Inventory:
    """The finished playlists and the media files that this cell has a piece of, playlists first."""
    keys = await cell.store.query(cell.store.disk.index.keys_ending, TITLE_ENDINGS, 50 * MAX_TITLES)
    kinds = {key: kind_of(key, {}) for key in keys}
    listed = [key for kind in (Kind.PLAYLIST, Kind.MEDIA_FILE) for key in keys if kinds[key] is kind]
    return await holdings(cell, listed[:MAX_TITLES])


async def holdings(cell: Cell, keys: list[str]) -> Inventory:
    """Of these objects, those that this cell has pieces of and would serve in an outage."""
    store, catalogue, held = cell.store, cell.catalogue, []
    for start in range(0, len(keys), _KEYS_AT_ONCE):
        for stored, entries in await store.query(_stored, store.disk, keys[start : start + _KEYS_AT_ONCE]):
            head = catalogue.known(stored.key) or stored
            if head.version != stored.version or head.status != 200 or catalogue.purges.is_purged(head):
                continue
            if catalogue.needs_origin(head) is None:
                blocks = [
                    (split_block_id(entry.slot[0])[1], 1 if entry.slot[1] is Role.COPY else len(entry.cells))
                    for entry in entries
                    if store.holds(entry.slot)
                ]
                playlist = head.kind is Kind.PLAYLIST
                held.append(
                    HeldObject(
                        key=head.key, version=head.version, size=head.size, playlist=playlist, blocks=blocks
                    )
                )
    return Inventory(objects=held)


async def listed_in(cell: Cell, key: str) -> list[str] | None:
    """What a stored playlist names. None if the group cannot read it."""
    head = await cell.blocks.find(Want(key, key), 0)
    if head is None or head.size > playlists.MAX_BYTES:
        return None
    body = b""
    for index in range(block_count(head.size)):
        if not (block := await cell.blocks.read(head, index, 0, block_length(head.size, index), False)):
            return None
        body += b"".join(map(in_memory, block.parts))
    with suppress(playlists.PlaylistError):
        return await asyncio.to_thread(playlists.listed_in, key, body, playlists.MAX_SEGMENTS)
    return None


def _stored(disk: Disk, keys: list[str]) -> list[tuple[Head, list[Entry]]]:
    versions, found = defaultdict(list), []
    for entry in disk.index.of_keys(keys):
        versions[entry.key, entry.version].append(entry)
    for entries in versions.values():
        with suppress(OSError, Damaged):
            found.append((disk.describe(entries[0].slot)[2].head, entries))
    return found
