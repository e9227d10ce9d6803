"""Answers each call of the cell protocol."""

from cellcache.placement import Role
from cellcache_services.cell import protocol
from cellcache_services.cell.backhaul.downloads import Downloads
from cellcache_services.cell.backhaul.shares import pull_fragment
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.cooperation import Sessions
from cellcache_services.cell.group.home import Home
from cellcache_services.cell.group.placer import Placer
from cellcache_services.cell.group.sweep import Sweep
from cellcache_services.cell.protocol import Chunk, Failed, Found, Held, Nothing, Reply, Verdict, named_block
from cellcache_services.cell.storage.store import Store


class Responder:
    """Every answer is safe to give twice, and a late call cannot undo a newer placement."""

    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        home: Home,
        placer: Placer,
        sweep: Sweep,
        sessions: Sessions,
        downloads: Downloads,
        upstream: Upstream,
    ) -> None:
        self._store = store
        self._catalogue = catalogue
        self._home = home
        self._placer = placer
        self._sweep = sweep
        self._sessions = sessions
        self._downloads = downloads
        self._upstream = upstream

    async def handle(self, call: protocol.Call) -> Reply:
        match call:
            case protocol.GetSource():
                return await self._get_source(call)
            case protocol.Get():
                return await self._get(call)
            case protocol.Touch():
                await self._placer.count(named_block(call.block), call.count)
            case protocol.Read():
                return await self._home.read(call)
            case protocol.Put():
                return Verdict(await self._put(call))
            case protocol.Offer():
                return Verdict(await self._home.receive(call))
            case protocol.Drop():
                await self._drop(call)
            case protocol.Check():
                return await self._check(call)
            case protocol.Adopt():
                return Verdict(await self._sweep.adopt(call.manifest))
            case protocol.Doubt():
                self._catalogue.doubt(call.key)
            case protocol.Decode():
                return await self._sessions.take_part(call)
            case protocol.More():
                return await self._more(call)
            case protocol.Release():
                self._downloads.release(call.download)
        return Nothing()

    async def _get(self, call: protocol.Get) -> Reply:
        block = named_block(call.block)
        piece = await self._store.get(self._store.slot(block)) or self._placer.in_hand.get(block)
        if piece is None or self._catalogue.purged(piece.manifest.head):
            return Nothing()
        self._store.ledger.touch(block)
        return Found(piece)

    async def _get_source(self, call: protocol.GetSource) -> Reply:
        piece = await self._store.get(self._store.slot(named_block(call.block)))
        if piece is None or piece.manifest.placed != call.placed:
            return Nothing()
        return Chunk(piece.source_run)

    async def _put(self, call: protocol.Put) -> bool:
        piece = call.piece
        if call.pull:
            try:
                piece = await pull_fragment(self._upstream, piece.manifest, call.pull)
            except OriginFault:
                return False
        held = await self._store.manifest(piece.manifest.block)
        if held and held.placed >= piece.manifest.placed:
            return held.placed == piece.manifest.placed
        return await self._placer.keep(piece, Role.MEMBER)

    async def _drop(self, call: protocol.Drop) -> None:
        block = named_block(call.block)
        held = await self._store.manifest(block)
        if (
            held
            and call.home in (None, held.cells[0])
            and held.placed <= call.placed
            and (slot := self._store.slot(block))
        ):
            self._store.discard(slot)

    async def _check(self, call: protocol.Check) -> Held:
        placements = [(named_block(name), placed) for name, placed in call.placements]
        slots = [slot for block, _ in placements if (slot := self._store.slot(block))]
        held = {slot[0]: manifest.placed for slot, manifest in (await self._store.manifests(slots)).items()}
        return Held([held.get(block) == placed for block, placed in placements])

    async def _more(self, call: protocol.More) -> Reply:
        try:
            return Chunk(memoryview(await self._downloads.read(call.download, call.offset)))
        except OriginFault as fault:
            return Failed(fault.status, str(fault))
