"""Makes a block from the fragments that a stripe's cells hold."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from cellcache.coding import CodingError
from cellcache_services.cell.group.cooperation import Cooperation
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import Found, Get, Reply, block_name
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
        asking = self._ask(manifest, set(manifest.cells) - set(pieces), source_only=False)
        tried = 0
        try:
            while True:
                self._collect(manifest, asking, pieces)
                if whole := next((piece for piece in pieces.values() if piece.whole), None):
                    return _checked(manifest, whole.content, [whole.manifest.holder])
                packets = sum(len(piece.manifest.ids) for piece in pieces.values())
                if packets >= manifest.symbols and packets > tried:
                    tried = packets
                    if gathered := await asyncio.to_thread(_solve, manifest, dict(pieces)):
                        return gathered
                if not asking:
                    return None
                await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in asking:
                task.cancel()

    async def _decode_together(self, piece: Piece) -> Gathered | None:
        content = await self._cooperation.decode(piece) if self._cooperation else None
        return None if content is None else _checked(piece.manifest, content, piece.manifest.cells)

    async def _join(self, piece: Piece) -> Gathered | None:
        manifest, pieces = piece.manifest, {piece.manifest.holder: piece}
        asking = self._ask(manifest, set(manifest.cells) - set(pieces), source_only=True)
        try:
            await asyncio.wait(asking, timeout=_HEDGE_SECONDS)
            self._collect(manifest, asking, pieces)
        finally:
            for task in asking:
                task.cancel()
        runs = [source_run(pieces[cell]) for cell in manifest.cells if cell in pieces]
        if sum(map(len, runs)) >= manifest.length:
            content = memoryview(b"".join(runs))[: manifest.length]
            if gathered := _checked(manifest, content, manifest.cells):
                return gathered
        self._tally.hedged_reads += 1
        return None

    def _ask(self, manifest: Manifest, cells: set[str], source_only: bool) -> set[asyncio.Task[Reply | None]]:
        call = Get(block_name(manifest.block), source_only)
        return {asyncio.create_task(self._peers.try_call(cell, call)) for cell in cells}

    @staticmethod
    def _collect(
        manifest: Manifest, asking: set[asyncio.Task[Reply | None]], pieces: dict[str, Piece]
    ) -> None:
        for task in [task for task in asking if task.done()]:
            asking.remove(task)
            if isinstance(reply := task.result(), Found):
                found = reply.piece.manifest
                if found.combines_with(manifest) or (reply.piece.whole and found.digest == manifest.digest):
                    pieces[found.holder] = reply.piece


def source_count(manifest: Manifest) -> int:
    """How many of a systematic fragment's packets, which come first, are source symbols."""
    return sum(packet < manifest.symbols for packet in manifest.ids)


def source_run(piece: Piece) -> memoryview:
    manifest = piece.manifest
    return piece.payload[: source_count(manifest) * len(piece.payload) // max(1, len(manifest.ids))]


def _solve(manifest: Manifest, pieces: dict[str, Piece]) -> Gathered | None:
    parts = [(pieces[cell].manifest.ids, pieces[cell].payload) for cell in sorted(pieces)]
    try:
        content = manifest.code.decode(parts)
    except CodingError:
        return None
    return _checked(manifest, content, sorted(pieces))


def _checked(manifest: Manifest, content: Content, sources: Iterable[str]) -> Gathered | None:
    return Gathered(content, tuple(sources)) if digest_of(content) == manifest.digest else None
