"""The pieces that one cell holds, kept within its capacity."""

from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from cellcache.eviction import Policy
from cellcache.placement.demand import Demand


class Role(IntEnum):
    """Why a cell holds a piece. Of a block it holds at most one `HOME` or `MEMBER` piece, and one `COPY`."""

    HOME = 0
    MEMBER = 1
    COPY = 2


HOME, MEMBER, COPY = Role


class Eviction(NamedTuple):
    """A piece that had to go. The driver deletes it, and tells `cells[1:]` to drop theirs."""

    block: int
    role: Role
    cells: tuple[str, ...]


_new_tuple = tuple.__new__
"""Makes an `Eviction` in a third of its constructor's time."""

Piece = tuple[Role, int, tuple[str, ...]]
"""Its role, its charge, and the cells of its stripe."""


@lru_cache(maxsize=1 << 16)
def _piece(role: Role, charge: int, cells: tuple[str, ...]) -> Piece:
    """Most pieces are alike, and sharing one record among them keeps the index small."""
    return role, charge, cells


def _elsewhere(piece: Piece) -> int:
    role, charge, cells = piece
    return charge * (len(cells) - 1) if role is HOME and cells else 0


class Holdings:
    """The accounts of a `Ledger`. `used` never passes `capacity`."""

    def __init__(self, cell: str, capacity: int, policy: Policy) -> None:
        self.cell = cell
        self.capacity = capacity
        self.used = 0
        self._policy = policy
        self._demand = Demand()
        self._pieces: dict[int, Piece] = {}
        self._copies: dict[int, Piece] = {}
        self._latest: Piece = (HOME, 0, ())
        """The last piece asked for, which the next is most often like."""
        self._pinned: frozenset[int] = frozenset()
        self._evicts_members = False
        """Whether fragments held for other homes are in the policy too."""
        self._evictable = 0
        """Pieces in the policy."""
        self._fixed = 0
        """Bytes that this cell may not evict: pinned, or lent to other homes."""
        self._borrowed = 0
        """Bytes that other cells hold for this one's stripes, reckoned from its own pieces."""
        self._lending_limit = capacity
        """The most that `_fixed` may reach by a fragment for which something must be evicted."""

    def __len__(self) -> int:
        return len(self._pieces) + len(self._copies)

    def role(self, block: int) -> Role | None:
        """`HOME` or `MEMBER`, if this cell holds a part of the block's stripe."""
        piece = self._pieces.get(block)
        return None if piece is None else piece[0]

    def has_copy(self, block: int) -> bool:
        """Whether this cell holds a decoded copy of the block."""
        return block in self._copies

    def blocks(self, role: Role) -> list[int]:
        """The blocks held in a role."""
        pieces = self._copies if role is COPY else self._pieces
        return [block for block, piece in pieces.items() if piece[0] is role]

    def hold(self, block: int, role: Role, charge: int, cells: Iterable[str] = ()) -> list[Eviction] | None:
        """Record a piece of `charge` bytes in a stripe over `cells`, in place of any earlier one.

        Returns what was evicted to make room, or None if the piece is refused and nothing has changed.
        """
        pieces = self._copies if role is COPY else self._pieces
        piece = self._latest
        if piece[2] != cells or piece[1] != charge or piece[0] is not role:
            piece = self._latest = _piece(role, charge, tuple(cells))
        if block in pieces:
            return self._replace(block, pieces[block], piece)
        if self.used + charge > self.capacity:
            if self._fixed + charge > (self._lending_limit if role is MEMBER else self.capacity):
                return None
            evictions = [self._evict()]
            while self.used + charge > self.capacity:
                evictions.append(self._evict())
        else:
            evictions = []
        pieces[block] = piece
        self.used += charge
        if role is HOME and len(piece[2]) < 2 and not self._pinned:  # `_track`, for the commonest case
            self._policy.insert(block, charge)
            self._evictable += 1
        elif role is COPY:
            self._demand.add_copy(block)
        else:
            self._track(block, piece)
        return evictions

    def release(self, block: int, role: Role) -> None:
        """Forget a piece, if it is held in that role."""
        pieces = self._copies if role is COPY else self._pieces
        piece = pieces.get(block)
        if piece is None or piece[0] is not role:
            return
        del pieces[block]
        self.used -= piece[1]
        if role is COPY:
            self._demand.remove_copy(block)
        else:
            self._untrack(block, piece)

    def pin(self, blocks: Iterable[int]) -> None:
        """Keep these blocks, once held, from eviction. Replaces the earlier set."""
        pinned = frozenset(blocks)
        changed = [(b, self._pieces[b]) for b in sorted(pinned ^ self._pinned) if b in self._pieces]
        for block, piece in changed:
            self._untrack(block, piece)
        self._pinned = pinned
        for block, piece in changed:
            self._track(block, piece)

    def _replace(self, block: int, earlier: Piece, piece: Piece) -> list[Eviction] | None:
        role, charge, cells = piece
        growth = charge - earlier[1]
        was_fixed = role is not COPY and not self._is_evictable(block, earlier[0])
        if role is earlier[0] and self.used + growth <= self.capacity:
            # A recoded block keeps its place in the policy.
            (self._copies if role is COPY else self._pieces)[block] = piece
            self.used += growth
            self._fixed += growth * was_fixed
            self._borrowed += _elsewhere(piece) - _elsewhere(earlier)
            return []
        limit = (
            self._lending_limit if role is MEMBER and self.used + growth > self.capacity else self.capacity
        )
        if self._fixed + (growth if was_fixed else charge) > limit:
            return None
        self.release(block, earlier[0])
        return self.hold(block, role, charge, cells)

    def _evict(self) -> Eviction:
        if self._copies and (block := self._demand.spare_copy(not self._evictable)) is not None:
            self.release(block, COPY)
            return Eviction(block, COPY, ())
        block = self._policy.evict()
        role, charge, cells = piece = self._pieces.pop(block)
        self.used -= charge
        self._evictable -= 1
        self._demand.pressed_at = self._demand.now
        if role is MEMBER:
            cells = (self.cell, *(cell for cell in cells if cell != self.cell))
        elif len(cells) > 1:
            self._borrowed -= _elsewhere(piece)
        return _new_tuple(Eviction, (block, role, cells))

    def _change_policy(self, policy: Policy, evicts_members: bool) -> None:
        for block, piece in self._pieces.items():
            self._untrack(block, piece)
        self._policy, self._evicts_members = policy, evicts_members
        for block, piece in self._pieces.items():
            self._track(block, piece)

    def _is_evictable(self, block: int, role: Role) -> bool:
        return (role is HOME or self._evicts_members) and block not in self._pinned

    def _track(self, block: int, piece: Piece) -> None:
        role, charge, cells = piece
        if len(cells) > 1:
            self._borrowed += _elsewhere(piece)
        if self._is_evictable(block, role):
            self._policy.insert(block, charge * (len(cells) or 1))
            self._evictable += 1
        else:
            self._fixed += charge

    def _untrack(self, block: int, piece: Piece) -> None:
        role, charge, _ = piece
        self._borrowed -= _elsewhere(piece)
        if self._is_evictable(block, role):
            self._policy.remove(block)
            self._evictable -= 1
        else:
            self._fixed -= charge
