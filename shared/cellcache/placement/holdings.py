"""The pieces that one cell holds, kept within its capacity."""

from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache

from msgspec import Struct

from cellcache.eviction import Policy
from cellcache.placement.demand import Demand


class Role(IntEnum):
    """Why a cell holds a piece. Of a block it holds at most one `HOME` or `MEMBER` piece, and one `COPY`."""

    HOME = 0
    MEMBER = 1
    COPY = 2


HOME, MEMBER, COPY = Role


class Eviction(Struct, frozen=True, gc=False):
    """A piece that had to go. The driver deletes it, and tells `cells[1:]` to drop theirs."""

    block: int
    role: Role
    cells: tuple[str, ...]


class Piece(Struct, frozen=True, gc=False):
    """What the accounts know of one piece."""

    role: Role
    charge: int
    cells: tuple[str, ...]
    borrowed: int = 0
    """Of a home's piece: the bytes that the other cells of its stripe hold, reckoned from its own."""


@lru_cache(maxsize=1 << 16)
def _piece(role: Role, charge: int, cells: tuple[str, ...]) -> Piece:
    """Most pieces are alike, and sharing one record among them keeps the index small."""
    return Piece(role, charge, cells, charge * (len(cells) - 1) if role is HOME and cells else 0)


def _led_by(first: str, cells: tuple[str, ...]) -> tuple[str, ...]:
    return first, *(cell for cell in cells if cell != first)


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
        self.placed = self._pieces.keys()
        """The blocks of which this cell holds a `HOME` or `MEMBER` piece. The view stays up to date."""
        self.copied = self._copies.keys()
        """Likewise, those of which it holds a `COPY`."""
        self._latest = Piece(HOME, 0, ())
        """The last piece asked for, which the next is most often like."""
        self._pinned: frozenset[int] = frozenset()
        self._evicts_members = False
        """Whether fragments held for other homes are in the policy too."""
        self._fixed_pieces = 0
        """Those that are not in the policy."""
        self._fixed = 0
        """Bytes that this cell may not evict: pinned, or lent to other homes."""
        self._borrowed = 0
        """Bytes that other cells hold for this one's stripes."""
        self._lent = 0
        """Bytes that this cell holds for other homes' stripes."""
        self._copied = 0
        """Bytes in copies."""
        self._redundancy = 0
        """For this cell's stripes that are not pinned: the bytes of one piece of each."""
        self._lending_share = 1.0
        """Of its capacity: the most that a full cell lends beyond what it borrows."""

    def __len__(self) -> int:
        return len(self._pieces) + len(self._copies)

    def role(self, block: int) -> Role | None:
        """`HOME` or `MEMBER`, if this cell holds a part of the block's stripe."""
        piece = self._pieces.get(block)
        return None if piece is None else piece.role

    def has_copy(self, block: int) -> bool:
        """Whether this cell holds a decoded copy of the block."""
        return block in self._copies

    def blocks(self, role: Role) -> list[int]:
        """The blocks held in a role."""
        pieces = self._copies if role is COPY else self._pieces
        return [block for block, piece in pieces.items() if piece.role is role]

    def hold(self, block: int, role: Role, charge: int, cells: Iterable[str] = ()) -> list[Eviction] | None:
        """Record a piece of `charge` bytes in a stripe over `cells`, in place of any earlier one.

        Returns what was evicted to make room, or None if the piece is refused and nothing has changed.
        """
        pieces = self._copies if role is COPY else self._pieces
        piece = self._latest
        if piece.role is not role or piece.charge != charge or piece.cells != cells:
            piece = self._latest = _piece(role, charge, tuple(cells))
        if block in pieces:
            return self._replace(block, pieces[block], piece)
        most = self.capacity - charge
        if self.used > most and (self._fixed > most or (role is MEMBER and self._is_unfair(block, charge))):
            return None
        return self._add(block, piece)

    def _add(self, block: int, piece: Piece) -> list[Eviction]:
        role, charge, evictions = piece.role, piece.charge, []
        while self.used + charge > self.capacity:
            evictions.append(self._evict())
        (self._copies if role is COPY else self._pieces)[block] = piece
        self.used += charge
        if role is HOME and not piece.borrowed and not self._pinned:  # `_track`, for the commonest case
            self._policy.insert(block, charge)
        elif role is COPY:
            self._copied += charge
            self._demand.add_copy(block)
        else:
            self._track(block, piece)
        return evictions

    def resize(self, capacity: int) -> list[Eviction]:
        """Change the capacity, but not to less than what may not be evicted. Returns what had to go."""
        self.capacity = max(capacity, self._fixed)
        evictions = []
        while self.used > self.capacity:
            evictions.append(self._evict())
        return evictions

    def release(self, block: int, role: Role) -> None:
        """Forget a piece, if it is held in that role."""
        pieces = self._copies if role is COPY else self._pieces
        piece = pieces.get(block)
        if piece is None or piece.role is not role:
            return
        del pieces[block]
        self.used -= piece.charge
        if role is COPY:
            self._copied -= piece.charge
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
        role, charge = piece.role, piece.charge
        growth = charge - earlier.charge
        was_fixed = role is not COPY and not self._is_evictable(block, earlier.role)
        if role is earlier.role and self.used + growth <= self.capacity:
            # A recoded block keeps its place in the policy.
            (self._copies if role is COPY else self._pieces)[block] = piece
            self.used += growth
            self._fixed += growth * was_fixed
            self._copied += growth * (role is COPY)
            self._leave_stripe(block, earlier)
            self._enter_stripe(block, piece)
            return []
        if self._fixed + (growth if was_fixed else charge) > self.capacity:
            return None
        if role is MEMBER and self._is_unfair(block, growth if earlier.role is MEMBER else charge):
            return None
        self.release(block, earlier.role)
        return self._add(block, piece)

    def _evict(self) -> Eviction:
        if self._copies:
            copy = self._demand.spare_copy(needed=len(self._pieces) == self._fixed_pieces)
            if copy is not None:
                self.release(copy, COPY)
                return Eviction(copy, COPY, ())
        block = self._policy.evict()
        piece = self._pieces.pop(block)
        self.used -= piece.charge
        self._leave_stripe(block, piece)
        self._demand.evicted(block)
        if piece.role is MEMBER:
            return Eviction(block, MEMBER, _led_by(self.cell, piece.cells))
        return Eviction(block, HOME, piece.cells)

    def _change_policy(self, policy: Policy, evicts_members: bool) -> None:
        for block, piece in self._pieces.items():
            self._untrack(block, piece)
        self._policy, self._evicts_members = policy, evicts_members
        for block, piece in self._pieces.items():
            self._track(block, piece)

    def _is_evictable(self, block: int, role: Role) -> bool:
        return (role is HOME or self._evicts_members) and block not in self._pinned

    def _is_unfair(self, block: int, charge: int) -> bool:
        """Whether a fragment would make this cell lend much more than it borrows. One is always fair."""
        if self.used - self._copied + charge <= self.capacity:
            return False
        balance = self._lent - self._borrowed
        return (
            balance + charge > max(charge, self.capacity * self._lending_share) and block not in self._pinned
        )

    def _enter_stripe(self, block: int, piece: Piece) -> None:
        if piece.role is MEMBER:
            self._lent += piece.charge
        elif piece.borrowed:
            self._borrowed += piece.borrowed
            if block not in self._pinned:
                self._redundancy += piece.charge
                self._demand.add_protected(block)

    def _leave_stripe(self, block: int, piece: Piece) -> None:
        if piece.role is MEMBER:
            self._lent -= piece.charge
        elif piece.borrowed:
            self._borrowed -= piece.borrowed
            if block not in self._pinned:
                self._redundancy -= piece.charge
                self._demand.remove_protected(block)

    def _track(self, block: int, piece: Piece) -> None:
        self._enter_stripe(block, piece)
        if self._is_evictable(block, piece.role):
            self._policy.insert(block, piece.charge * (len(piece.cells) or 1))
        else:
            self._fixed_pieces += 1
            self._fixed += piece.charge

    def _untrack(self, block: int, piece: Piece) -> None:
        self._leave_stripe(block, piece)
        if self._is_evictable(block, piece.role):
            self._policy.remove(block)
        else:
            self._fixed_pieces -= 1
            self._fixed -= piece.charge
