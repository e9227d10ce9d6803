"""Cells without sockets or disks: each drives its ledger in the order that a live cell does."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cellcache.placement import PLACEMENTS, Ledger, group_under
from cellcache.planning import Plan
from cellcache.planning.history import Indices
from cellcache_loadgen.simulation.catalogue import Catalogue, Reads
from cellcache_loadgen.simulation.cell import Cell
from cellcache_loadgen.simulation.future import Future
from cellcache_loadgen.simulation.handover import hand_over
from cellcache_loadgen.simulation.placer import HOME, Placer
from cellcache_loadgen.simulation.viewing import Numbers, Spans

_MAX_REMEMBERED = 1 << 21
"""Homes, over all groups."""


class Cells:
    """All the cells of a simulation, and their counters. Objects are indices into the catalogue."""

    def __init__(
        self,
        plan: Plan,
        catalogue: Catalogue,
        disk_overhead: int | None = None,
        future: Future | None = None,
    ) -> None:
        self._cells: dict[str, Cell] = {}
        for site in plan.sites:
            policy = future.policy_for(site.id) if future else None
            self._cells[site.id] = Cell(Ledger(site.id, site.capacity, plan.rules, policy))
        self._numbers = {name: number for number, name in enumerate(self._cells)}
        self._ledgers = np.fromiter((cell.ledger for cell in self._cells.values()), object)
        self._catalogue = catalogue
        self._placer = Placer(self._cells, disk_overhead)
        self._future = future
        self.reset_counters()
        self.follow(plan)

    def reset_counters(self) -> None:
        self.requests = self.misses = self.served_bytes = self.origin_bytes = self.preload_bytes = 0
        self._sent = np.zeros(len(self._cells), np.int64)
        """The bytes that are counted a batch at a time. Each cell counts the rest."""
        self._settle()
        for cell in self._cells.values():
            cell.sent = 0

    def sent(self) -> dict[str, int]:
        """The bytes that each cell has sent, to viewers and to peers."""
        self._settle()
        return {name: cell.sent + int(self._sent[self._numbers[name]]) for name, cell in self._cells.items()}

    def serve(self, objects: Indices, readers: Sequence[str], spans: Spans | None = None) -> Numbers:
        """Serve each request at its reader; without `spans`, whole. Returns the origin bytes of each."""
        catalogue, at = self._catalogue, self._numbered(readers)
        sent = catalogue.sizes[objects] if spans is None else spans.sent
        np.add.at(self._sent, at, sent)
        if self._one_home_each:
            homes = at if self._homes is None else self._homes[objects]
            read = sent if spans is None else catalogue.bytes_read(objects, spans)
            np.add.at(self._sent, homes, read * (homes != at))
            # No home affects another, and taking one at a time keeps it in the processor's cache.
            reads = self._reads(objects, homes.argsort(kind="stable"), spans)
            missed = self._read_whole(reads, self._ledgers[homes].tolist())
        else:
            reads = self._reads(objects, np.arange(len(objects)), spans)
            missed = self._read(reads, [self._cells[name] for name in readers])
        fetched = np.zeros(len(objects), np.int64)
        fetched[list(missed)] = list(missed.values())
        self.requests += len(objects)
        self.misses += len(missed)
        self.served_bytes += int(sent.sum())
        self.origin_bytes += int(fetched.sum())
        return fetched

    def follow(self, plan: Plan) -> None:
        """Take up a plan: regroup, move the blocks that now belong elsewhere, and preload."""
        self._plan, self._placement = plan, PLACEMENTS[plan.rules.placement]
        self._homes: Indices | None = None
        """Each object's, in one pool that keeps objects whole."""
        for names in plan.groups:
            self._form_group([self._cells[name] for name in names if not self._cells[name].is_lost])
        hand_over(self._cells, self._catalogue, self._placer)
        for names in plan.groups:
            for name in names:
                self._preload(self._cells[name], plan.preloads.get(name, ()))
        self._one_home_each = (
            self._placement.spread is None
            and (self._homes is not None or len(plan.groups) == len(self._cells))
            and not any(cell.spread for cell in self._cells.values())
        )
        """Whether every request is for an object that lies whole at one home, if anywhere."""

    def lose(self, name: str) -> None:
        """Lose a cell and all that it holds. Its group repairs at once what it can still decode."""
        self._cells[name].is_lost = True
        self.follow(self._plan)

    def _read(self, reads: Reads, readers: Sequence[Cell]) -> dict[int, int]:
        """From a copy, from a stripe, or through the home. Returns the origin bytes of each miss."""
        adaptive, place = self._placement.adaptive, self._placer.store
        copies, in_runs = adaptive and self._plan.rules.copies, self._placement.in_runs
        missed: dict[int, int] = defaultdict(int)
        for request, block, length in reads:
            reader = readers[request]
            home = reader.homes.get(block) or self._find_home(reader, block)
            ledger = home.ledger
            if in_runs:
                for name in ledger.group.homes_ahead(block):
                    self._cells[name].ledger.expect(block)
            if copies and block in reader.ledger.copied:
                hits = reader.ledger.copy_hit(block)
                if hits and (recoded := ledger.hit(block, length, hits)):
                    place(home, block, length, recoded)
                continue
            spread = home.spread.get(block)
            if spread is not None:
                spread.reads[reader] += 1
                if not adaptive:
                    for member in spread.holders[1:]:
                        member.ledger.touch(block)
            elif block not in ledger.placed:
                missed[request] += length
                if admitted := ledger.admit(block, length):
                    if home is not reader:
                        reader.sent += length
                    place(home, block, length, admitted)
                continue
            elif home is not reader:
                home.sent += length
            # A home counts its own reads at once, and others' when their next batch comes.
            recoded = ledger.hit(block, length) if home is reader else None
            if copies and reader.ledger.wants_copy(block, length, spread is not None):
                self._placer.copy(reader, block, length)
            if recoded := recoded if home is reader else ledger.hit(block, length):
                place(home, block, length, recoded)
        return missed

    def _read_whole(self, reads: Reads, homes: Sequence[Ledger]) -> dict[int, int]:
        """What `_read` comes to where nothing is spread or copied."""
        missed: dict[int, int] = defaultdict(int)
        charge = self._placer.charge
        for request, block, length in reads:
            home = homes[request]
            if block in home.placed:
                home.hit(block, length)
                continue
            missed[request] += length
            if admitted := home.admit(block, length):
                home.hold(block, HOME, charge(length), admitted.cells)
        return missed

    def _reads(self, objects: Indices, order: Indices, spans: Spans | None) -> Reads:
        reads = self._catalogue.reads(objects, order, spans)
        return reads if self._future is None else self._future.pass_through(reads, len(objects))

    def _settle(self) -> None:
        for cell in self._cells.values():
            for spread in cell.spread.values():
                spread.settle()

    def _numbered(self, names: Sequence[str]) -> Indices:
        return np.fromiter(map(self._numbers.__getitem__, names), np.int32, len(names))

    def _form_group(self, members: Sequence[Cell]) -> None:
        rules, by_object = self._plan.rules, self._placement.by_object
        group = group_under({cell.ledger.cell: cell.ledger.capacity for cell in members}, rules)
        homes: dict[int, Cell] = {}
        for cell in members:
            cell.homes = homes
            cell.ledger.join(group, rules)
        if len(self._plan.groups) > 1:
            return
        if by_object:
            self._homes = self._numbered(group.homes(self._catalogue.first_blocks))
        else:
            group.prepare(self._catalogue.first_blocks)

    def _find_home(self, reader: Cell, block: int) -> Cell:
        if len(reader.homes) >= _MAX_REMEMBERED // len(self._plan.groups):
            reader.homes.clear()
        home = reader.homes[block] = self._cells[reader.ledger.group.ranking(block)[0]]
        return home

    def _preload(self, cell: Cell, keys: Sequence[str]) -> None:
        if cell.is_lost:
            return
        blocks = [block for key in keys for block in self._catalogue.blocks(key)]
        cell.ledger.pin(blocks)
        for block in blocks:
            home, length = self._find_home(cell, block), self._catalogue.length(block)
            if block not in home.ledger.placed:
                self.origin_bytes += length
                self.preload_bytes += length
                home.ledger.admit(block, length)  # counts the request; a preload is stored whatever it says
                self._placer.place(home, block, length, home.ledger.stripe_for(block, length, protected=True))
