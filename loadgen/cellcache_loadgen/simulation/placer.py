"""Lay blocks over simulated cells in a live cell's order: the home makes room, then each member in turn."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from cellcache.placement import MAX_DEMOTIONS, Eviction, Role, Stripe
from cellcache_loadgen.simulation.cell import Cell, Spread

HOME, MEMBER, COPY = Role
_DISK_BLOCK = 4096


class Placer:
    """With a `disk_overhead`, each piece is charged that many bytes more, rounded up to disk blocks."""

    def __init__(self, cells: Mapping[str, Cell], disk_overhead: int | None) -> None:
        self._cells = cells
        self.charge: Callable[[int], int] = int if disk_overhead is None else partial(_on_disk, disk_overhead)
        """What a piece of some size takes of a cell's capacity."""

    def place(self, home: Cell, block: int, length: int, stripe: Stripe) -> None:
        """Store a block that is new, or whole at its home. If a member refuses, it stays whole."""
        if len(stripe.cells) > 1:
            self._spread(home, block, length, stripe)
        elif evictions := home.ledger.hold(block, HOME, self.charge(length), stripe.cells):
            self._deliver(evictions)

    def store(self, home: Cell, block: int, length: int, stripe: Stripe) -> None:
        """`place` a block as its home has decided, then make whole those that no longer earn a stripe."""
        self.place(home, block, length, stripe)
        self.review_protection(home)

    def review_protection(self, home: Cell) -> None:
        for _ in range(MAX_DEMOTIONS):
            if (cooled := home.ledger.overprotected()) is None:
                return
            home.spread[cooled].reads[home] += 1
            self._make_whole(home, cooled)

    def copy(self, reader: Cell, block: int, length: int) -> None:
        self._deliver(reader.ledger.hold(block, COPY, self.charge(length)) or ())

    def drop(self, home: Cell, block: int) -> None:
        """Remove a block from all the cells of its stripe."""
        home.ledger.release(block, HOME)
        if spread := home.spread.pop(block, None):
            spread.settle()
            for member in spread.holders[1:]:
                member.ledger.release(block, MEMBER)

    def _spread(self, home: Cell, block: int, length: int, stripe: Stripe) -> None:
        holders = [self._cells[name] for name in stripe.cells]
        for index, holder in enumerate(holders):
            size = stripe.piece_size(length, index)
            evictions = holder.ledger.hold(block, MEMBER if index else HOME, self.charge(size), stripe.cells)
            if evictions is None:
                if index:
                    self._make_whole(home, block)
                return
            if index:
                home.sent += size
            else:
                home.spread[block] = Spread(stripe, holders, length)
            if evictions:
                self._deliver(evictions)

    def _make_whole(self, home: Cell, block: int) -> None:
        if (spread := home.spread.pop(block, None)) is None:
            return
        spread.settle()
        for member in spread.holders[1:]:
            member.ledger.release(block, MEMBER)
        evictions = home.ledger.hold(block, HOME, self.charge(spread.length), (home.ledger.cell,))
        if evictions is None:
            home.ledger.release(block, HOME)
        self._deliver(evictions or ())

    def _deliver(self, evictions: Iterable[Eviction]) -> None:
        for eviction in evictions:
            if len(eviction.cells) > 1:
                self.drop(self._home_of(eviction), eviction.block)

    def _home_of(self, eviction: Eviction) -> Cell:
        """An eviction lists the evicting cell first, and the rest in the stripe's order."""
        return self._cells[eviction.cells[0 if eviction.role is HOME else 1]]


def _on_disk(overhead: int, size: int) -> int:
    return -(-(size + overhead) // _DISK_BLOCK) * _DISK_BLOCK
