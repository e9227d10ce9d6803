"""Cells without sockets or disks: each drives its ledger in the order that a live cell does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import count

from cellcache.coding import Code
from cellcache.eviction import Policy
from cellcache.placement import PLACEMENTS, Eviction, Ledger, Role, Stripe, block_id, group_of
from cellcache.planning import Plan
from cellcache.sizes import BLOCK_SIZE, block_count, block_length
from cellcache_loadgen.simulation.gathers import Gathers

HOME, MEMBER, COPY = Role
_DISK_BLOCK = 4096
_MAX_REMEMBERED = 1 << 21


class Cell:
    """One simulated cell."""

    __slots__ = ("homes", "ledger", "sent", "stripes")

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.homes: dict[int, Cell] = {}
        """Each block's home as far as it has been looked up, shared by the cells of a group."""
        self.stripes: dict[int, Stripe] = {}
        """Of the blocks that it is home to."""
        self.sent = 0
        """Bytes, to viewers and to peers, but for those of `Gathers`."""


class Cells:
    """All the cells of a simulation, and their counters. Objects are indices into `keys` and `sizes`."""

    def __init__(
        self,
        plan: Plan,
        keys: Sequence[str],
        sizes: Sequence[int],
        disk_overhead: int | None,
        policy_for: Callable[[str], Policy] | None,
    ) -> None:
        self.cells = {
            site.id: Cell(Ledger(site.id, site.capacity, plan.rules, policy_for and policy_for(site.id)))
            for site in plan.sites
        }
        self._sizes = sizes
        self._single_blocks = max(sizes, default=0) <= BLOCK_SIZE
        self._first_blocks = [block_id(key, 0) for key in keys]
        self._object_sizes: dict[int, int] = {}
        self._disk_overhead = disk_overhead
        self._lost: set[str] = set()
        self.reset_counters()
        self.follow(plan)

    def reset_counters(self) -> None:
        self.requests = self.misses = self.served_bytes = self.origin_bytes = self.preload_bytes = 0
        self._gathers = Gathers()
        for cell in self.cells.values():
            cell.sent = 0

    def sent(self) -> dict[str, int]:
        """The bytes that each cell has sent, to viewers and to peers."""
        gathered = self._gathers.sent()
        return {name: cell.sent + gathered[name] for name, cell in self.cells.items()}

    def serve(self, objects: Sequence[int], readers: Sequence[str]) -> None:
        """Serve each object, whole, at its reader."""
        copies, gather = self._copies, self._gathers.add
        misses = served = fetched = 0
        last_missed = -1
        for request, reader, block, length in self._reads(objects, readers):
            reader.sent += length
            served += length
            home = reader.homes.get(block) or self._find_home(reader, block)
            if copies and reader.ledger.has_copy(block):
                hits = reader.ledger.copy_hit(block)
                if hits and (recoded := home.ledger.hit(block, length, hits)):
                    self._place(home, block, length, recoded)
                continue
            stripe = home.stripes.get(block)
            protected = stripe is not None and len(stripe.cells) > 1
            if home is not reader and not protected:
                home.sent += length
            if stripe is None:
                fetched += length
                if request != last_missed:
                    misses, last_missed = misses + 1, request
                if admitted := home.ledger.admit(block, length):
                    self._place(home, block, length, admitted)
                continue
            if protected:
                gather(reader.ledger.cell, block, length, stripe)
                if not self._adaptive:
                    for member in stripe.cells[1:]:
                        self.cells[member].ledger.touch(block)
            if recoded := home.ledger.hit(block, length):
                self._place(home, block, length, recoded)
            if copies and reader.ledger.wants_copy(block, length, protected):
                self._deliver(reader, reader.ledger.hold(block, COPY, self._charge(length)) or ())
        self.requests += len(objects)
        self.misses += misses
        self.served_bytes += served
        self.origin_bytes += fetched

    def follow(self, plan: Plan) -> None:
        """Take up a plan: regroup, move the blocks that now belong elsewhere, and preload."""
        self._plan = plan
        placement = PLACEMENTS[plan.rules.placement]
        self._adaptive = placement.adaptive
        self._copies = self._adaptive and plan.rules.copies
        self._group_count = len(plan.groups)
        members_with = {}
        for group in plan.groups:
            members = {name: self.cells[name].ledger.capacity for name in group if name not in self._lost}
            homes: dict[int, Cell] = {}
            for name in members:
                self.cells[name].homes = homes
                self.cells[name].ledger.regroup(members, plan.rules)
                members_with[name] = members
            if len(plan.groups) == 1:
                group_of(members, plan.rules.width, placement.by_object).prepare(self._first_blocks)
        strays = [
            (block, stripe)
            for name, cell in self.cells.items()
            for block, stripe in cell.stripes.items()
            if name in self._lost
            or cell.ledger.ranking(block)[0] != name
            or any(other not in members_with[name] for other in stripe.cells)
        ]
        for block, stripe in strays:
            self._drop(block, stripe.cells)
        for block, stripe in strays:
            self._move(block, stripe)
        for name in members_with:
            self._preload(self.cells[name], plan.preloads.get(name, ()))

    def lose(self, name: str) -> None:
        """Lose a cell and all that it holds. Its group repairs at once what it can still decode."""
        self._lost.add(name)
        self.follow(self._plan)

    def _reads(self, objects: Sequence[int], readers: Sequence[str]) -> Iterator[tuple[int, Cell, int, int]]:
        """Each block to read: the number of its request, its reader, its id and its length."""
        requests = zip(
            count(),
            [self.cells[name] for name in readers],
            [self._first_blocks[number] for number in objects],
            [self._sizes[number] for number in objects],
        )
        if self._single_blocks:
            return requests
        return (
            (request, reader, first + start // BLOCK_SIZE, min(BLOCK_SIZE, size - start))
            for request, reader, first, size in requests
            for start in range(0, size or 1, BLOCK_SIZE)
        )

    def _find_home(self, reader: Cell, block: int) -> Cell:
        if len(reader.homes) >= _MAX_REMEMBERED // self._group_count:
            reader.homes.clear()
        home = reader.homes[block] = self.cells[reader.ledger.ranking(block)[0]]
        return home

    def _place(self, home: Cell, block: int, length: int, stripe: Stripe) -> None:
        cells = stripe.cells
        size = length if stripe.symbols == 1 else stripe.piece_size(length, 0)
        charge = size if self._disk_overhead is None else self._charge(size)
        evictions = home.ledger.hold(block, HOME, charge, cells)
        if evictions is None:
            return
        home.stripes[block] = stripe
        if evictions:
            self._deliver(home, evictions)
        if len(cells) > 1 and not self._spread(home, block, length, stripe):
            self._drop(block, cells)
            self._place(home, block, length, Stripe.replicas(cells[0]))

    def _spread(self, home: Cell, block: int, length: int, stripe: Stripe) -> bool:
        """Give the members their pieces. Returns False as soon as one refuses."""
        for index, name in enumerate(stripe.cells[1:], 1):
            member, size = self.cells[name], stripe.piece_size(length, index)
            evictions = member.ledger.hold(block, MEMBER, self._charge(size), stripe.cells)
            if evictions is None:
                return False
            home.sent += size
            self._deliver(member, evictions)
        return True

    def _deliver(self, cell: Cell, evictions: Iterable[Eviction]) -> None:
        for eviction in evictions:
            if eviction.role is HOME:
                del cell.stripes[eviction.block]
            if len(eviction.cells) > 1:
                self._drop(eviction.block, eviction.cells[1:])

    def _drop(self, block: int, cells: Sequence[str]) -> None:
        for name in cells:
            cell = self.cells[name]
            cell.ledger.release(block, MEMBER if cell.stripes.pop(block, None) is None else HOME)

    def _move(self, block: int, stripe: Stripe) -> None:
        """Put a block where it now belongs, if enough of it is left."""
        length = self._length(block)
        left = [index for index, name in enumerate(stripe.cells) if name not in self._lost]
        code = Code(max(1, length), stripe.symbols, stripe.systematic)
        if not left or _lacking(code, tuple(stripe.ids[index] for index in left)):
            return
        moved = self.cells[stripe.cells[left[0]]].ledger.stripe_for(block, length, stripe.protected)
        home = self.cells[moved.cells[0]]
        if block in home.stripes:
            return
        for index in left[:1] if stripe.symbols == 1 else left:
            if (holder := self.cells[stripe.cells[index]]) is not home:
                holder.sent += stripe.piece_size(length, index)
        self._place(home, block, length, moved)

    def _preload(self, cell: Cell, keys: Sequence[str]) -> None:
        firsts = [block_id(key, 0) for key in keys]
        blocks = [first + index for first in firsts for index in range(block_count(self._size(first)))]
        cell.ledger.pin(blocks)
        for block in blocks:
            home, length = self.cells[cell.ledger.ranking(block)[0]], self._length(block)
            if block not in home.stripes:
                self.origin_bytes += length
                self.preload_bytes += length
                home.ledger.admit(block, length)  # counts the request; a preload is stored whatever it says
                self._place(home, block, length, home.ledger.stripe_for(block, length, protected=True))

    def _size(self, block: int) -> int:
        """The size of the object that a block is part of."""
        if not self._object_sizes:
            self._object_sizes = {
                first >> 32: size for first, size in zip(self._first_blocks, self._sizes, strict=True)
            }
        return self._object_sizes[block >> 32]

    def _length(self, block: int) -> int:
        return block_length(self._size(block), block & 0xFFFFFFFF)

    def _charge(self, size: int) -> int:
        if self._disk_overhead is None:
            return size
        return -(-(size + self._disk_overhead) // _DISK_BLOCK) * _DISK_BLOCK


@lru_cache(maxsize=1024)
def _lacking(code: Code, ids: tuple[tuple[int, ...], ...]) -> int:
    return code.lacking(packet for share in ids for packet in share)
