"""Gets a stored block's bytes from the cells of its stripe."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec import Struct

from cellcache.coding import CodingError
from cellcache_services.cell.group.cooperation import Cooperation
from cellcache_services.cell.group.membership import Membership
from cellcache_services.cell.group.peers import Peers, Pending
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Chunk, Found, Get, GetBytes, block_name
from cellcache_services.cell.storage.pieces import Content, Manifest, OpenPiece, Part, Piece, digest_of

_HEDGE_SECONDS = 0.2


class Gathered(Struct, gc=False):
    """A range of a block, the cells that it came from, and the digest of the whole block."""

    parts: Sequence[Part]
    sources: tuple[str, ...]
    digest: str


class Decoded(NamedTuple):
    """A whole block, checked against its digest."""

    content: Content
    sources: tuple[str, ...]


class Gatherer:
    """A healthy read asks only the cells that hold its range as it is.

    It decodes when one is slow or gone.
    """

    def __init__(
        self, peers: Peers, membership: Membership, cooperation: Cooperation | None, metrics: Metrics
    ) -> None:
        self._peers = peers
        self._membership = membership
        self._cooperation = cooperation
        self._metrics = metrics

    async def range(
        self, manifest: Manifest, start: int, stop: int, own: OpenPiece | None = None, first: Part = b""
    ) -> Gathered | None:
        """`own` is this cell's piece, and `first` a run that the manifest's holder has sent already."""
        runs = manifest.locate(start, stop)
        if runs and (gathered := await self._from_runs(manifest, runs, own, first)):
            return gathered
        if manifest.whole and len(manifest.cells) == 1:
            return None
        self._metrics.hedged_reads += bool(runs)
        pieces = {manifest.holder: own.load()} if own else {}
        decoded = (
            not manifest.systematic and await self._decode_together(manifest, pieces)
        ) or await self.decode(manifest, pieces)
        return decoded and Gathered(
            [memoryview(decoded.content)[start:stop]], decoded.sources, manifest.digest
        )

    async def decode(
        self, manifest: Manifest, pieces: dict[str, Piece], cells: Iterable[str] = ()
    ) -> Decoded | None:
        """Ask the stripe's cells, and any further `cells`, for all that they have, until that is enough."""
        call = Get(block_name(manifest.block))
        asking = {self._peers.ask(cell, call) for cell in {*manifest.cells, *cells} - pieces.keys()}
        tried = 0
        while True:
            if whole := next((piece for piece in pieces.values() if piece.manifest.whole), None):
                return _checked(manifest, whole.payload[: manifest.length], [whole.manifest.holder])
            packets = sum(len(piece.manifest.ids) for piece in pieces.values())
            if packets >= manifest.symbols and packets > tried:
                tried = packets
                if decoded := await asyncio.to_thread(_solve, manifest, dict(pieces)):
                    return decoded
            if not asking:
                return None
            answered, asking = await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
            for reply in answered:
                if isinstance(found := reply.result(), Found) and _helps(found.piece.manifest, manifest):
                    pieces[found.piece.manifest.holder] = found.piece

    async def _from_runs(
        self, manifest: Manifest, runs: list[tuple[str, int, int]], own: OpenPiece | None, first: Part
    ) -> Gathered | None:
        parts: list[Part] = []
        asking: dict[int, Pending] = {}
        for cell, start, stop in runs:
            part: Part | None = b""
            if cell == manifest.holder and (own or first):
                part, first = own.source(start, stop) if own else first, b""
            elif self._membership.answers(cell):
                call = GetBytes(block_name(manifest.block), manifest.digest, start, stop)
                asking[len(parts)] = self._peers.ask(cell, call)
            else:
                return None
            parts.append(part or b"")
        if asking:
            await _all_but_stragglers(list(asking.values()), hedge=len(manifest.cells) > 1)
        for number, reply in asking.items():
            if reply.done() and isinstance(chunk := reply.result(), Chunk):
                parts[number] = chunk.content
        for part, (_, start, stop) in zip(parts, runs, strict=True):
            if len(part) != stop - start:
                return None
        return Gathered(parts, tuple({cell: None for cell, _, _ in runs}), manifest.digest)

    async def _decode_together(self, manifest: Manifest, pieces: dict[str, Piece]) -> Decoded | None:
        if not (self._cooperation and all(map(self._membership.answers, manifest.cells))):
            return None
        if not pieces:
            found = await self._peers.call(manifest.holder, Get(block_name(manifest.block)))
            if not isinstance(found, Found) or not found.piece.manifest.combines_with(manifest):
                return None
            pieces[manifest.holder] = found.piece
        content = await self._cooperation.decode(pieces[manifest.holder])
        return None if content is None else _checked(manifest, content, manifest.cells)


def _helps(piece: Manifest, manifest: Manifest) -> bool:
    return piece.combines_with(manifest) or (piece.whole and piece.digest == manifest.digest)


async def _all_but_stragglers(asking: list[Pending], hedge: bool) -> None:
    """While most are slow, it is this cell that is busy, and asking for more would only add to that."""
    waited = 0.0
    for reply in asking:
        while not reply.done() and not await _wait(reply, _HEDGE_SECONDS):
            late = [each for each in asking if not each.done()]
            if hedge and len(late) <= max(1, len(asking) // 2):
                await asyncio.wait(late or asking, timeout=waited)
                return
            waited += _HEDGE_SECONDS


async def _wait(reply: Pending, seconds: float) -> bool:
    """`asyncio.wait` for one future, at a third of its cost."""
    loop = reply.get_loop()
    over = loop.create_future()

    def wake(_: object) -> None:
        if not over.done():
            over.set_result(None)

    reply.add_done_callback(wake)
    timer = loop.call_later(seconds, wake, None)
    await over
    timer.cancel()
    return reply.done()


def _solve(manifest: Manifest, pieces: dict[str, Piece]) -> Decoded | None:
    parts = [(pieces[cell].manifest.ids, pieces[cell].payload) for cell in sorted(pieces)]
    try:
        content = manifest.code.decode(parts)
    except CodingError:
        return None
    return _checked(manifest, content, sorted(pieces))


def _checked(manifest: Manifest, content: Content, sources: Iterable[str]) -> Decoded | None:
    return Decoded(content, tuple(sources)) if digest_of(content) == manifest.digest else None
