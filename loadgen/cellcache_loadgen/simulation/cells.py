"""Cells without sockets or disks: each drives its ledger in the order that a live cell does."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from cellcache.coding import Code
from cellcache.eviction import Policy
from cellcache.placement import PLACEMENTS, Ledger, Role, Stripe, group_of
from cellcache.planning import Plan
from cellcache_loadgen.simulation.catalogue import Catalogue
from cellcache_loadgen.simulation.cell import Cell
from cellcache_loadgen.simulation.placer import Placer

_MAX_REMEMBERED = 1 << 21
"""Homes, over all groups."""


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
        self._catalogue = Catalogue(keys, sizes)
        self._placer = Placer(self.cells, disk_overhead)
        self._lost: set[str] = set()
        self.reset_counters()
        self.follow(plan)

    def reset_counters(self) -> None:
        self.requests = self.misses = self.served_bytes = self.origin_bytes = self.preload_bytes = 0
        self._settle()
        for cell in self.cells.values():
            cell.sent = 0

    def sent(self) -> dict[str, int]:
        """The bytes that each cell has sent, to viewers and to peers."""
        self._settle()
        return {name: cell.sent for name, cell in self.cells.items()}

    def serve(self, objects: Sequence[int], readers: Sequence[str]) -> None:
        """Serve each object, whole, at its reader."""
        copies, place, cells = self._copies, self._placer.place, [self.cells[name] for name in readers]
        missed, fetched = set(), 0
        for request, block, length in self._catalogue.reads(objects):
            reader = cells[request]
            reader.sent += length
            home = reader.homes.get(block) or self._find_home(reader, block)
            ledger = home.ledger
            if copies and block in reader.ledger.copied:
                hits = reader.ledger.copy_hit(block)
                if hits and (recoded := ledger.hit(block, length, hits)):
                    place(home, block, length, recoded)
                continue
            spread = home.spread.get(block) if home.spread else None
            if spread is not None:
                spread.reads[reader] += 1
                if not self._adaptive:
                    for member in spread.holders[1:]:
                        member.ledger.touch(block)
            else:
                if home is not reader:
                    home.sent += length
                if block not in ledger.placed:
                    missed.add(request)
                    fetched += length
                    if admitted := ledger.admit(block, length):
                        place(home, block, length, admitted)
                    continue
            if recoded := ledger.hit(block, length):
                place(home, block, length, recoded)
            if copies and reader.ledger.wants_copy(block, length, spread is not None):
                self._placer.copy(reader, block, length)
        self.requests += len(objects)
        self.misses += len(missed)
        self.served_bytes += self._catalogue.size(objects)
        self.origin_bytes += fetched

    def follow(self, plan: Plan) -> None:
        """Take up a plan: regroup, move the blocks that now belong elsewhere, and preload."""
        self._plan = plan
        self._adaptive = PLACEMENTS[plan.rules.placement].adaptive
        self._copies = self._adaptive and plan.rules.copies
        fellows = self._regroup(plan)
        strays = [
            (block, stripe)
            for name, cell in self.cells.items()
            for block in cell.ledger.blocks(Role.HOME)
            for stripe in [cell.stripe(block)]
            if name in self._lost
            or cell.ledger.ranking(block)[0] != name
            or not fellows[name].issuperset(stripe.cells)
        ]
        for block, stripe in strays:
            self._placer.drop(self.cells[stripe.cells[0]], block)
        for block, stripe in strays:
            self._move(block, stripe)
        for name in fellows:
            self._preload(self.cells[name], plan.preloads.get(name, ()))

    def lose(self, name: str) -> None:
        """Lose a cell and all that it holds. Its group repairs at once what it can still decode."""
        self._lost.add(name)
        self.follow(self._plan)

    def _regroup(self, plan: Plan) -> dict[str, frozenset[str]]:
        """Returns, for each cell that is left, the cells that are left of its group."""
        fellows: dict[str, frozenset[str]] = {}
        for names in plan.groups:
            members = {name: self.cells[name].ledger.capacity for name in names if name not in self._lost}
            group = group_of(members, plan.rules.width, PLACEMENTS[plan.rules.placement].by_object)
            if len(plan.groups) == 1:
                group.prepare(self._catalogue.first_blocks)
            homes: dict[int, Cell] = {}
            for name in members:
                self.cells[name].homes = homes
                self.cells[name].ledger.join(group, plan.rules)
            fellows |= dict.fromkeys(members, frozenset(members))
        return fellows

    def _find_home(self, reader: Cell, block: int) -> Cell:
        if len(reader.homes) >= _MAX_REMEMBERED // len(self._plan.groups):
            reader.homes.clear()
        home = reader.homes[block] = self.cells[reader.ledger.ranking(block)[0]]
        return home

    def _move(self, block: int, stripe: Stripe) -> None:
        """Put a block where it now belongs, if enough of it is left."""
        length = self._catalogue.length(block)
        left = [index for index, name in enumerate(stripe.cells) if name not in self._lost]
        code = Code(max(1, length), stripe.symbols, stripe.systematic)
        if not left or _lacking(code, tuple(stripe.ids[index] for index in left)):
            return
        moved = self.cells[stripe.cells[left[0]]].ledger.stripe_for(block, length, stripe.protected)
        home = self.cells[moved.cells[0]]
        if block in home.ledger.placed:
            return
        for index in left[:1] if stripe.symbols == 1 else left:
            if (holder := self.cells[stripe.cells[index]]) is not home:
                holder.sent += stripe.piece_size(length, index)
        self._placer.place(home, block, length, moved)

    def _preload(self, cell: Cell, keys: Sequence[str]) -> None:
        blocks = [block for key in keys for block in self._catalogue.blocks(key)]
        cell.ledger.pin(blocks)
        for block in blocks:
            home, length = self._find_home(cell, block), self._catalogue.length(block)
            if block not in home.ledger.placed:
                self.origin_bytes += length
                self.preload_bytes += length
                home.ledger.admit(block, length)  # counts the request; a preload is stored whatever it says
                self._placer.place(home, block, length, home.ledger.stripe_for(block, length, protected=True))

    def _settle(self) -> None:
        for cell in self.cells.values():
            for spread in cell.spread.values():
                spread.settle()


@lru_cache(maxsize=1024)
def _lacking(code: Code, ids: tuple[tuple[int, ...], ...]) -> int:
    return code.lacking(packet for share in ids for packet in share)
