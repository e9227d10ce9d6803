"""Rank a group's cells for a block by weighted rendezvous hashing.

Stored blocks are found by this ranking, so it must never change between releases.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from cellcache.block_ids import is_in_segment, is_step, position_of, title_digest, with_title
from cellcache.eviction.viewers import STRIDE
from cellcache.placement.titles import title_part

SPARE_RANKS = 2
"""Cells ranked beyond a stripe's width, to stand in for those that are lost."""

_SLOTS = 1 << 16
_SLOT_STEP = 40_503  # odd, so the blocks of one object never share a slot
_SEGMENT_BLOCKS = 8
"""An object of more is no segment, whatever its name: its further blocks lie as a file's do."""
_RUNS_AHEAD = 8
_STEPS_AHEAD = 512
"""A viewer is announced to the homes of at most so many runs, and of no run that starts further on."""
_PAGE_DRAWS = 1024
_BATCH_DRAWS = 16_384
_SORTED_WHOLE = 64
"""In a larger group it pays to pick the leading cells before sorting them."""
_GAMMA, _MIX_1, _MIX_2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def block_id(key: str, index: int) -> int:
    """Name one block of an object. The id carries no version: a cell holds one version of a block."""
    return _first_block(key) | index


@lru_cache(maxsize=1 << 12)
def _first_block(key: str) -> int:
    block, (title, rendition, number) = _digest(key) << 32, title_part(key)
    return block if title == key else with_title(block, _digest(title), _digest(rendition), number)


def split_block_id(block: int) -> tuple[int, int]:
    """The id of the first block of this one's object, and this one's index."""
    index = block & 0xFFFFFFFF
    return block - index, index


class Group:
    """Cells and their capacities. A cell is home to a share of the blocks in proportion to its capacity.

    Blocks hash to a fixed number of slots, and cells are ranked once for each slot that is used. So a
    look-up costs the same in a group of any size. With `by_object`, an object's blocks all follow its first.
    With a `run`, so many segments of a title, or blocks of a file, have one ranking.
    """

    def __init__(
        self, members: Mapping[str, int], width: int = 9, by_object: bool = False, run: int = 0
    ) -> None:
        self.run = run
        self.members = dict(sorted(members.items()))
        self.mean_capacity = sum(members.values()) / max(1, len(members))
        self.is_uneven = 2 * min(members.values(), default=0) <= self.mean_capacity
        """Whether some cell has no more than half the mean capacity."""
        self.depth = min(len(members), width + SPARE_RANKS)
        """The length of a ranking."""
        self._step = 0 if by_object else _SLOT_STEP
        self._names = np.array(list(self.members), dtype=object)
        self._seeds = np.array([_digest(cell) for cell in self.members], dtype=np.uint64)
        self._weights = np.array([max(1, capacity) for capacity in self.members.values()], dtype=float)
        self._equal = len(set(members.values())) == 1
        self._alone = tuple(self.members) if len(members) < 2 else None
        self._rankings: list[tuple[str, ...] | None] = [None] * _SLOTS if self._alone is None else []
        self._homes: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.members)

    def ranking(self, block: int) -> tuple[str, ...]:
        """The cells for a block, its home first."""
        if self._alone is not None:
            return self._alone
        slot = self._slot(block)
        return self._rankings[slot] or self._rank(slot)

    def home(self, key: str) -> str:
        """The home of an object's first block."""
        if self._alone is not None:
            return self._alone[0]
        slot = self._slot(_first_block(key)) if self.run else _digest(key) % _SLOTS
        return self._homes.get(slot) or (self._rankings[slot] or self._rank(slot))[0]

    def homes(self, blocks: Iterable[int]) -> list[str]:
        """The homes of many blocks. In a large group this takes a third of the time of ranking them."""
        slots = list(map(self._slot, blocks))
        for batch in self._batches(set(slots) - self._homes.keys()):
            self._homes.update(zip(batch, self._names[self._waits(batch).argmin(axis=1)], strict=True))
        return [self._homes[slot] for slot in slots]

    def prepare(self, blocks: Iterable[int]) -> None:
        """Rank these blocks now, all at once, which in a large group is quicker than one by one."""
        if self._alone is None:
            for batch in self._batches(
                {slot for slot in map(self._slot, blocks) if not self._rankings[slot]}
            ):
                self._rank_all(batch)

    def homes_ahead(self, block: int) -> list[str]:
        """The cells to tell that a viewer has read this block: the other homes of the runs that follow.

        For all but one block in `STRIDE` there are none.
        """
        position, run = position_of(block)[1], self.run
        if position % STRIDE or not (position and run and is_step(block)) or self._alone is not None:
            return []
        own, title = position // run, title_digest(block)
        last = min(own + _RUNS_AHEAD, (position + _STEPS_AHEAD) // run)
        slots = ((title + number * _SLOT_STEP) % _SLOTS for number in range(own, last + 1))
        return list(dict.fromkeys((self._rankings[slot] or self._rank(slot))[0] for slot in slots))[1:]

    def _slot(self, block: int) -> int:
        if self.run:
            index = block & 0xFFFFFFFF
            if index >= _SEGMENT_BLOCKS and is_in_segment(block):
                return ((block >> 32) + index // self.run * _SLOT_STEP) % _SLOTS
            return (title_digest(block) + position_of(block)[1] // self.run * _SLOT_STEP) % _SLOTS
        return ((block >> 32) + (block & 0xFFFF) * self._step) % _SLOTS

    def _batches(self, slots: set[int]) -> list[list[int]]:
        listed, size = list(slots), max(1, _BATCH_DRAWS // len(self.members))
        return [listed[start : start + size] for start in range(0, len(listed), size)]

    def _rank(self, slot: int) -> tuple[str, ...]:
        """Rank the cells for a slot, and for as many of its neighbours as make the call to numpy pay."""
        page = max(1, _PAGE_DRAWS // len(self.members))
        first = slot - slot % page
        return self._rank_all(range(first, min(first + page, _SLOTS)))[slot - first]

    def _rank_all(self, slots: Sequence[int]) -> list[tuple[str, ...]]:
        waits = self._waits(slots)
        if len(self.members) > _SORTED_WHOLE:
            rows = np.arange(len(slots))[:, None]
            leaders = waits.argpartition(self.depth - 1)[:, : self.depth]
            order = leaders[rows, waits[rows, leaders].argsort()]
        else:
            order = waits.argsort()[:, : self.depth]
        rankings = list(map(tuple, self._names[order].tolist()))
        for slot, ranking in zip(slots, rankings, strict=True):
            self._rankings[slot] = ranking
        return rankings

    def _waits(self, slots: Sequence[int]) -> NDArray[Any]:
        """Slots × cells. The cell with the shortest wait is the home."""
        # SplitMix64 (Steele, Lea and Flood), seeded by the cell, at the slot's place in its sequence.
        bits = self._seeds + np.array(slots, np.uint64)[:, None] * _GAMMA
        bits ^= bits >> np.uint64(30)
        bits *= _MIX_1
        bits ^= bits >> np.uint64(27)
        bits *= _MIX_2
        bits ^= bits >> np.uint64(31)
        if self._equal:
            return ~bits  # the same order, without the logarithms
        waits: NDArray[np.float64] = -np.log(((bits >> np.uint64(12)) + 0.5) / 2.0**52) / self._weights
        return waits


def group_of(members: Mapping[str, int], width: int = 9, by_object: bool = False, run: int = 0) -> Group:
    """A `Group`, shared with recent callers who asked for the same, along with the rankings it has made."""
    if len(members) < 2:  # it ranks nothing, and would push out a group that has
        return Group(members, width, by_object, run)
    return _recent_group(tuple(members.items()), width, by_object, run)


@lru_cache(maxsize=4)
def _recent_group(members: tuple[tuple[str, int], ...], width: int, by_object: bool, run: int) -> Group:
    return Group(dict(members), width, by_object, run)


def _digest(text: str) -> int:
    return xxh3_64_intdigest(text.encode("utf-8", "surrogatepass"))
