"""Move the blocks that a new plan or a lost cell has left in the wrong place."""

from collections.abc import Mapping
from functools import lru_cache

from cellcache.coding import Code
from cellcache.placement import Role, Stripe
from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.simulation.cell import Cell
from cellcache_loadgen.simulation.placer import Placer


def hand_over(cells: Mapping[str, Cell], catalogue: Catalogue, placer: Placer) -> None:
    """All strays are dropped before any is placed, so that none evicts a block for room about to be free."""
    strays = [
        (block, cell.stripe(block))
        for cell in cells.values()
        for block in cell.ledger.blocks(Role.HOME)
        if not _is_in_place(cell, block)
    ]
    for block, stripe in strays:
        placer.drop(cells[stripe.cells[0]], block)
    for block, stripe in strays:
        _move(cells, placer, block, catalogue.length(block), stripe)


def _is_in_place(cell: Cell, block: int) -> bool:
    group = cell.ledger.group
    if cell.is_lost or group.ranking(block)[0] != cell.ledger.cell:
        return False
    return block not in cell.spread or all(name in group.members for name in cell.stripe(block).cells)


def _move(cells: Mapping[str, Cell], placer: Placer, block: int, length: int, stripe: Stripe) -> None:
    """Put a block where it now belongs, if enough of it is left."""
    left = [index for index, name in enumerate(stripe.cells) if not cells[name].is_lost]
    code = Code(max(1, length), stripe.symbols, stripe.systematic)
    if not left or _lacking(code, tuple(stripe.ids[index] for index in left)):
        return
    moved = cells[stripe.cells[left[0]]].ledger.stripe_for(block, length, stripe.protected)
    home = cells[moved.cells[0]]
    if block in home.ledger.placed:
        return
    for index in left[:1] if stripe.symbols == 1 else left:
        if (holder := cells[stripe.cells[index]]) is not home:
            holder.sent += stripe.piece_size(length, index)
    placer.place(home, block, length, moved)
    if stripe.protected and moved.cells[0] != stripe.cells[0]:
        home.ledger.take_over(block)
    placer.review_protection(home)


@lru_cache(maxsize=1024)
def _lacking(code: Code, ids: tuple[tuple[int, ...], ...]) -> int:
    return code.lacking(packet for share in ids for packet in share)
