"""Carries cooperative decoding between cells. The reading cell relays each round's symbols to the others."""

import asyncio
import secrets
import threading
from collections import OrderedDict
from collections.abc import Iterable

from cellcache.coding import CodingError, Collaborator
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Chunk, Decode, Nothing, block_name, named_block
from cellcache_services.cell.storage.pieces import Piece
from cellcache_services.cell.storage.store import Store

_ROUNDS = 8  # each costs a round trip, and elimination finishes from wherever peeling stops
_SESSIONS = 32  # each holds about a block; a reader whose session is pushed out gathers the packets instead


class _Part:
    """This cell's part in decoding one block. Its methods block."""

    def __init__(self, piece: Piece) -> None:
        manifest = piece.manifest
        self.node = Collaborator(manifest.code, manifest.ids, piece.payload)
        self._turn = threading.Lock()

    def step(self, heard: Iterable[bytes], stalled: bool = False) -> bytes:
        with self._turn:
            for message in heard:
                self.node.receive(message)
            return self.node.reduced() if stalled else self.node.peel()

    def finish(self, heard: Iterable[bytes]) -> bytes:
        for message in heard:
            self.node.receive(message)
        return self.node.block()

    def count(self, metrics: Metrics) -> None:
        metrics.symbols_local += self.node.local
        metrics.symbols_sent += self.node.sent
        metrics.symbols_received += self.node.received


class Cooperation:
    """The reading cell's side."""

    def __init__(self, peers: Peers, metrics: Metrics) -> None:
        self._peers = peers
        self._metrics = metrics

    async def decode(self, piece: Piece) -> bytes | None:
        """The block, unchecked, or None if a cell drops out."""
        manifest, part = piece.manifest, _Part(piece)
        session = secrets.token_hex(8), block_name(manifest.block), manifest.digest
        others = [cell for cell in manifest.cells if cell != manifest.holder]
        said: dict[str, bytes] = {}
        stalled = False
        try:
            for rounds in range(1, _ROUNDS + 2):
                calls = [Decode(*session, _heard_by(cell, said), stalled) for cell in others]
                own, replies = await asyncio.gather(
                    asyncio.to_thread(part.step, _heard_by(manifest.holder, said)),
                    asyncio.gather(*map(self._peers.call, others, calls)),
                )
                answers = [bytes(reply.content) for reply in replies if isinstance(reply, Chunk)]
                if len(answers) < len(others):
                    break
                if stalled:
                    return await asyncio.to_thread(part.finish, answers)
                said = {manifest.holder: own, **dict(zip(others, answers, strict=True))}
                stalled = rounds == _ROUNDS or not any(said.values())
            return None
        except CodingError:
            return None
        finally:
            part.count(self._metrics)


class Sessions:
    """The other cells' side. A session ends with the round that asks for reduced packets."""

    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._metrics = metrics
        self._parts: OrderedDict[str, _Part] = OrderedDict()

    async def take_part(self, call: Decode) -> Chunk | Nothing:
        part = self._parts.get(call.session) or await self._open(call)
        if part is None:
            return Nothing()
        try:
            return Chunk(memoryview(await asyncio.to_thread(part.step, call.heard, call.stalled)))
        except CodingError:
            return Nothing()
        finally:
            if call.stalled and call.session in self._parts:
                del self._parts[call.session]
                part.count(self._metrics)

    async def _open(self, call: Decode) -> _Part | None:
        block = named_block(call.block)
        piece = await self._store.read(block)
        if piece is None or piece.manifest.whole or piece.manifest.digest != call.digest:
            return None
        self._store.ledger.touch(block)
        part = self._parts[call.session] = _Part(piece)
        if len(self._parts) > _SESSIONS:
            self._parts.popitem(last=False)
        return part


def _heard_by(cell: str, said: dict[str, bytes]) -> list[bytes]:
    return [message for speaker, message in said.items() if message and speaker != cell]
