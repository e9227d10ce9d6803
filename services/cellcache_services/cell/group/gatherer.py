"""Makes a block from the fragments that a stripe's cells hold."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from cellcache.coding import CodingError
from cellcache_services.cell.group.cooperation import Cooperation
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import Chunk, Found, Get, GetSource, Reply, block_name
from cellcache_services.cell.storage.pieces import Content, Manifest, Piece, digest_of
from cellcache_services.cell.tally import Tally

_HEDGE_SECONDS = 0.2


class Gathered(NamedTuple):
    content: Content
    sources: tuple[str, ...]


class Gatherer:
    """A healthy systematic read joins source symbols. Repair packets serve when a cell is slow or gone."""

    def __init__(
        self, peers: Peers, membership: Membership, cooperation: Cooperation | None, tally: Tally
    ) -> None:
        self._peers = peers
        self._membership = membership
        self._cooperation = cooperation
        self._tally = tally

    async def block(self, piece: Piece) -> Gathered | None:
        """The block that a piece is of, checked against its digest. None if too little can be had."""
        manifest = piece.manifest
        if piece.whole:
            return _checked(manifest, piece.content, [manifest.holder])
        gathered = None
        if all(map(self._membership.answers, manifest.cells)):
            gathered = await (self._join(piece) if manifest.systematic else self._decode_together(piece))
        return gathered or await self.decode(manifest, {manifest.holder: piece})

    async def decode(self, manifest: Manifest, pieces: dict[str, Piece]) -> Gathered | None:
        """Ask every cell for all that it has, and stop as soon as that is enough."""
        call = Get(block_name(manifest.block))
        asking = {self._peers.ask(cell, call) for cell in manifest.cells if cell not in pieces}
        tried = 0
        while True:
            if whole := next((piece for piece in pieces.values() if piece.whole), None):
                return _checked(manifest, whole.content, [whole.manifest.holder])
            packets = sum(len(piece.manifest.ids) for piece in pieces.values())
            if packets >= manifest.symbols and packets > tried:
                tried = packets
                if gathered := await asyncio.to_thread(_solve, manifest, dict(pieces)):
                    return gathered
            if not asking:
                return None
            answered, asking = await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
            for reply in answered:
                if isinstance(found := reply.result(), Found) and _helps(found.piece, manifest):
                    pieces[found.piece.manifest.holder] = found.piece

    async def _decode_together(self, piece: Piece) -> Gathered | None:
        content = await self._cooperation.decode(piece) if self._cooperation else None
        return None if content is None else _checked(piece.manifest, content, piece.manifest.cells)

    async def _join(self, piece: Piece) -> Gathered | None:
        manifest = piece.manifest
        call = GetSource(block_name(manifest.block), manifest.placed)
        asking = [self._peers.ask(cell, call) for cell in manifest.cells if cell != manifest.holder]
        await _all_but_stragglers(asking)
        runs = [reply.content for each in asking if each.done() and isinstance(reply := each.result(), Chunk)]
        if len(runs) == len(asking):
            runs.insert(manifest.position, piece.source_run)
            if gathered := _checked(manifest, memoryview(b"".join(runs))[: manifest.length], manifest.cells):
                return gathered
        self._tally.hedged_reads += 1
        return None


def _helps(piece: Piece, manifest: Manifest) -> bool:
    return piece.manifest.combines_with(manifest) or (
        piece.whole and piece.manifest.digest == manifest.digest
    )


async def _all_but_stragglers(asking: list[asyncio.Future[Reply | None]]) -> None:
    """While most are slow, it is this cell that is busy, and asking for more would only add to that."""
    waited = 0.0
    while late := (await asyncio.wait(asking, timeout=_HEDGE_SECONDS))[1]:
        if 2 * len(late) <= len(asking):
            await asyncio.wait(late, timeout=waited)
            return
        waited += _HEDGE_SECONDS


def _solve(manifest: Manifest, pieces: dict[str, Piece]) -> Gathered | None:
    parts = [(pieces[cell].manifest.ids, pieces[cell].payload) for cell in sorted(pieces)]
    try:
        content = manifest.code.decode(parts)
    except CodingError:
        return None
    return _checked(manifest, content, sorted(pieces))


def _checked(manifest: Manifest, content: Content, sources: Iterable[str]) -> Gathered | None:
    return Gathered(content, tuple(sources)) if digest_of(content) == manifest.digest else None
