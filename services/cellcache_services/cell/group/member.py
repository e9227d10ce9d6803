"""A cell as a member of stripes: it sends, stores, amends and drops its pieces as other cells ask."""

from cellcache.placement import Role
from cellcache_services.cell import protocol
from cellcache_services.cell.backhaul.packets import pull_fragment
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.protocol import Chunk, Found, Held, Later, Nothing, Verdict, named_block
from cellcache_services.cell.purges import PurgeLog
from cellcache_services.cell.storage.pieces import OpenPiece, Piece, in_memory
from cellcache_services.cell.storage.store import Store


class Member:
    """Every answer is safe to give twice, and a late call cannot undo a newer placement."""

    def __init__(self, store: Store, placer: Placer, purges: PurgeLog, upstream: Upstream) -> None:
        self._store = store
        self._placer = placer
        self._purges = purges
        self._upstream = upstream

    async def get_bytes(self, call: protocol.GetBytes) -> Chunk | Nothing:
        return _bytes_of(await self._placer.open(named_block(call.block)), call)

    def get_bytes_now(self, call: protocol.GetBytes) -> Chunk | Nothing | Later:
        piece = self._placer.in_hand.get(block := named_block(call.block)) or self._store.open_now(block)
        return _bytes_of(piece, call) if piece else Later()

    async def get_source(self, call: protocol.GetSource) -> Chunk | Nothing:
        piece = await self._store.open(named_block(call.block))
        if piece is None or piece.manifest.placed != call.placed:
            return Nothing()
        return Chunk(in_memory(piece.own_part(0, piece.manifest.length)))

    async def get(self, call: protocol.Get) -> Found | Nothing:
        piece = await self._placer.open(block := named_block(call.block))
        if piece is None or self._purges.is_purged(piece.manifest.head):
            return Nothing()
        self._store.ledger.touch(block)
        return Found(piece.load())

    async def put(self, call: protocol.Put) -> Verdict:
        piece = call.piece
        if call.pull:
            try:
                piece = await pull_fragment(self._upstream, piece.manifest, call.pull)
            except OriginFault:
                return Verdict(False)
        held = await self._store.entry(piece.manifest.block)
        if held and held.placed >= piece.manifest.placed:
            return Verdict(held.placed == piece.manifest.placed)
        return Verdict(await self._placer.keep(piece, Role.MEMBER))

    async def amend(self, call: protocol.Amend) -> Verdict:
        manifest, payload = call.piece.manifest, call.piece.payload
        held = await self._store.open(manifest.block)
        if held and held.manifest.placed >= manifest.placed:
            return Verdict(held.manifest.placed == manifest.placed)
        length = manifest.length if manifest.whole else len(manifest.ids) * manifest.code.symbol_size
        if extends := len(payload) < length:
            if held is None or not held.manifest.combines_with(manifest):
                return Verdict(False)
            payload = memoryview(b"".join((in_memory(held.payload), payload)))
            if len(payload) != length or manifest.ids[: len(held.manifest.ids)] != held.manifest.ids:
                return Verdict(False)
        role = Role.MEMBER if manifest.position else Role.HOME
        return Verdict(await self._placer.keep(Piece(manifest, payload), role, extends))

    async def drop(self, call: protocol.Drop) -> None:
        held = await self._store.entry(named_block(call.block))
        if held and call.home in (None, held.cells[0]) and held.placed <= call.placed:
            self._store.discard(held.slot)

    async def check(self, call: protocol.Check) -> Held | Nothing:
        if not self._store.loaded.is_set():
            return Nothing()
        placements = [(named_block(name), placed) for name, placed in call.placements]
        held = await self._store.entries(block for block, _ in placements)
        return Held([block in held and held[block].placed == placed for block, placed in placements])


def _bytes_of(piece: OpenPiece | None, call: protocol.GetBytes) -> Chunk | Nothing:
    if piece and piece.manifest.digest == call.digest and (part := piece.source(call.start, call.stop)):
        return Chunk(part)  # type: ignore[arg-type]
    return Nothing()
