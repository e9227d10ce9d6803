"""Decides which packets to ask each cell for. It does no I/O, and is told the time."""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import ceil

from cellcache.coding import Code, Decoder, Fragment, symbols_for
from cellcache.sizes import KIB, block_count, block_length

_MARGIN = 0.02
"""Plain LT packets asked for beyond K: about twice the mean overhead, which saves most second round trips."""
_FIRST_MINTED_ID = 1 << 20
"""Far above the ids that cells store."""
_LEAST_SHARE = 1 / 8
"""Of a block, in one request: every cell that mints has to read all of it."""
_TIMED_SIZE = 64 * KIB
"""A smaller answer's time is mostly latency, and says little about the cell's rate."""
_FIRST_PATIENCE = 1.0
_LEAST_PATIENCE = 0.1
_SLOWNESS = 2
"""A request is late once it has taken this many times what the fastest cell would need."""


@dataclass(eq=False)
class Order:
    """One request to one cell: for `ids` to be minted or, without them, for part of its stored fragment."""

    cell: str
    block: int
    count: int
    started: float
    code: Code
    skip: int = 0
    ids: tuple[int, ...] = ()
    expected: int = 0
    """Packets that it will probably bring."""
    overtaken: bool = False

    @property
    def size(self) -> int:
        return self.expected * self.code.symbol_size


@dataclass
class _Block:
    code: Code
    """A guess, until a fragment comes or packets are minted."""
    untapped: dict[str, int]
    """The cells that may hold more of its packets, and how many each has given."""
    settled: bool = False
    decoder: Decoder | None = None
    have: set[int] = field(default_factory=set)
    orders: list[Order] = field(default_factory=list)
    next_id: int = _FIRST_MINTED_ID

    @property
    def lacking(self) -> int:
        return self.decoder.lacking if self.decoder else self.code.symbols


class Schedule:
    """Stored packets come first, since they cost the group nothing. An idle cell mints what others owe."""

    def __init__(self, size: int, cells: Collection[str], window: int) -> None:
        self.cells = set(cells)
        self._size = size
        self._window = window
        self._blocks: dict[int, _Block] = {}
        self._opened = 0
        self._held = dict.fromkeys(cells, 1 / len(cells))
        """The share of a block in each cell's last whole fragment."""
        self._pace: dict[str, float] = {}
        """Seconds that each cell has lately taken for a byte."""
        self.advance(0)

    def advance(self, delivered: int) -> None:
        """Open the blocks that fit in the window, now that the first `delivered` are handed on."""
        while self._opened < min(block_count(self._size), delivered + self._window):
            length = block_length(self._size, self._opened)
            code = Code(length, symbols_for(length), systematic=True)
            self._blocks[self._opened] = _Block(code, dict.fromkeys(self.cells, 0))
            self._opened += 1

    def order(self, cell: str, now: float) -> Order | None:
        """What a cell with a free connection should be asked for now."""
        needy = []
        for index, block in self._blocks.items():
            if any(order.cell == cell for order in block.orders):
                continue
            timely = [order for order in block.orders if not self._late(order, now)]
            if (need := block.lacking - sum(order.expected for order in timely)) <= 0:
                continue
            if cell in block.untapped:
                return self._order_stored(cell, index, need, now)
            if not block.untapped.keys() - {order.cell for order in block.orders}:
                return self._order_minted(cell, index, need, timely, now)
            needy.append((index, need, timely))
        return self._order_minted(cell, *needy[0], now) if needy else self._overtake(cell, now)

    def fill(self, order: Order, fragment: Fragment | None, now: float) -> Decoder | None:
        """Take in an answer. Returns the block's decoder once it has enough."""
        if (block := self._blocks.get(order.block)) is None:
            return None
        block.orders.remove(order)
        if fragment is None:  # Most likely the block is whole somewhere, or nowhere yet.
            block.untapped.clear()
            return None
        self._time(order.cell, now - order.started, len(fragment.ids) * fragment.code.symbol_size)
        if not order.ids:
            self._note_stored(block, order, fragment)
        if block.decoder is None and (not block.settled or fragment.code == block.code):
            block.code, block.settled = fragment.code, True
            block.decoder = Decoder(fragment.code, fragment.digest)
        if block.decoder is None or (not order.ids and fragment.code != block.code):
            block.untapped.pop(order.cell, None)  # The block was recoded meanwhile.
            return None
        block.decoder.add(fragment)
        block.have.update(fragment.ids)
        if block.decoder.lacking:
            return None
        for other in block.orders:
            if self._late(other, now):
                self._time(other.cell, 2 * (now - other.started), other.size)
        return self._blocks.pop(order.block).decoder

    def fail(self, order: Order) -> None:
        """Stop counting on an order, and on that cell's fragment of its block."""
        if block := self._blocks.get(order.block):
            block.orders.remove(order)
            block.untapped.pop(order.cell, None)

    def drop(self, cell: str) -> None:
        """Stop counting on a cell."""
        self.cells.discard(cell)
        self._pace.pop(cell, None)
        for block in self._blocks.values():
            block.untapped.pop(cell, None)

    def _overtake(self, cell: str, now: float) -> Order | None:
        """At the very end, have an idle cell mint what it could bring sooner than the cell that was asked."""
        orders = [order for block in self._blocks.values() for order in block.orders]
        ending = self._opened == block_count(self._size) and cell in self._pace
        if not ending or any(order.cell == cell for order in orders):
            return None
        for order in orders:
            block = self._blocks[order.block]
            # A cell that has never answered is taken to be as far from done as from its start.
            age = now - order.started
            left = self._pace[order.cell] * order.size - age if order.cell in self._pace else age
            if not order.overtaken and left > self._pace[cell] * order.size:
                order.overtaken = True
                timely = [other for other in block.orders if not self._late(other, now)]
                if (need := block.lacking - sum(other.expected for other in timely)) > 0:
                    return self._order_minted(cell, order.block, need, timely, now)
        return None

    def _time(self, cell: str, seconds: float, size: int) -> None:
        if size >= _TIMED_SIZE:
            self._pace[cell] = (self._pace.get(cell, seconds / size) + seconds / size) / 2

    def _portion(self, cell: str, code: Code) -> int:
        """The most packets to ask a cell for at once: fewer from a slow one, so that they come in time."""
        speed = min(self._pace.values()) / self._pace[cell] if self._pace.get(cell) else 1
        return code.symbols if speed > 1 / _SLOWNESS else ceil(code.symbols * max(_LEAST_SHARE, speed))

    def _late(self, order: Order, now: float) -> bool:
        if order.overtaken:
            return True
        if not self._pace:
            return now - order.started > _FIRST_PATIENCE
        due = min(self._pace.values()) * order.size
        return now - order.started > _LEAST_PATIENCE + _SLOWNESS * due

    def _order_stored(self, cell: str, index: int, need: int, now: float) -> Order:
        block = self._blocks[index]
        count = _with_margin(min(need, self._portion(cell, block.code)), block.code)
        skip = block.untapped[cell]
        expected = min(count, max(1, ceil(self._held[cell] * block.code.symbols) - skip))
        block.orders.append(Order(cell, index, count, now, block.code, skip, expected=expected))
        return block.orders[-1]

    def _order_minted(self, cell: str, index: int, need: int, timely: list[Order], now: float) -> Order:
        block = self._blocks[index]
        code, block.settled = block.code, True
        # Whole blocks while many remain, then smaller and smaller parts, so that the cells end together.
        remaining = block_count(self._size) - self._opened + self._unordered()
        share = max(_LEAST_SHARE, remaining / (2 * len(self.cells)))
        count = min(need, self._portion(cell, code), ceil(code.symbols * share))
        if code.systematic:
            taken = block.have.union(*(order.ids for order in timely))
            ids = tuple(symbol for symbol in range(code.symbols) if symbol not in taken)[:count]
        else:
            ids = tuple(range(block.next_id, block.next_id + _with_margin(count, code)))
            block.next_id += len(ids)
        block.orders.append(Order(cell, index, len(ids), now, code, ids=ids, expected=len(ids)))
        return block.orders[-1]

    def _unordered(self) -> float:
        """Blocks' worth of packets in the window that nobody has been asked for."""
        return sum(
            max(0, block.lacking - sum(order.expected for order in block.orders)) / block.code.symbols
            for block in self._blocks.values()
        )

    def _note_stored(self, block: _Block, order: Order, fragment: Fragment) -> None:
        given = order.skip + len(fragment.ids)
        if len(fragment.ids) < order.count:
            block.untapped.pop(order.cell, None)
            self._held[order.cell] = given / fragment.code.symbols
        elif order.cell in block.untapped:
            block.untapped[order.cell] = given


def _with_margin(packets: int, code: Code) -> int:
    return packets if code.systematic else packets + ceil(_MARGIN * code.symbols)
