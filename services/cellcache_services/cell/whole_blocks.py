"""Reads one block into memory, for those who need it whole: the packet routes, and cells of protocol 1."""

from typing import NamedTuple

from cellcache.http.heads import Bypass, Head
from cellcache.http.ranges import ByteRange
from cellcache.sizes import BLOCK_SIZE, block_count, block_length
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.protocol import CacheStatus, Changed, Failed, Found, Pass, Read, Reply, Want
from cellcache_services.cell.reading import Broken, Objects, Reading, Superseded
from cellcache_services.cell.storage.pieces import Content, in_memory, whole_piece


class Block(NamedTuple):
    head: Head
    content: Content | None
    """None if the object has no such block."""
    fetched: bool


async def read_block(objects: Objects, want: Want, index: int, pinned: Head | None = None) -> Block | None:
    """None if the object is not cached in blocks. Raises `Broken`."""
    reading, start = Reading(objects, want), index * BLOCK_SIZE
    parts: list[memoryview] = []
    try:
        if pinned:
            reading.head = pinned
        elif not isinstance(opened := await reading.open(ByteRange(start, start + BLOCK_SIZE - 1)), Head):
            if isinstance(opened, Unstored):
                opened.response.close()
            return None
        if (head := reading.head).size < 0 or head.status != 200:
            return None
        if index >= block_count(head.size):
            return Block(head, None, reading.fetched)
        offset, stop = start, start + block_length(head.size, index)
        while offset < stop:
            arrived = await reading.read(offset, stop)
            parts += map(in_memory, arrived)
            offset += sum(map(len, arrived))
        return Block(head, parts[0] if len(parts) == 1 else b"".join(parts), reading.fetched)
    finally:
        reading.close(finished=True)


async def answer_read(objects: Objects, call: Read) -> Reply:
    """Answer a cell of protocol 1, which waits for whole blocks."""
    pinned = call.head if call.pinned else None
    want = Want(pinned.key if pinned else call.key, call.target, call.headers, preload=call.preload)
    try:
        block = await read_block(objects, want, call.index, pinned)
    except Broken as fault:
        return Changed() if isinstance(fault, Superseded) and pinned else Failed(fault.status, str(fault))
    if block is None or block.content is None:
        return Pass(Bypass.STATUS)
    piece = whole_piece(block.head, call.index, block.content, objects.peers.cell)
    return Found(piece, CacheStatus(fetched=block.fetched))
