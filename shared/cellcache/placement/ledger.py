"""One cell's account of what it holds, and its decisions on what to store, spread and evict."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from cellcache.eviction import Policy, make_policy
from cellcache.eviction.scores import fingerprint
from cellcache.messages import Rules
from cellcache.placement.demand import Demand
from cellcache.placement.group import group_of
from cellcache.placement.placements import placement_named
from cellcache.placement.stripe import Stripe


class Role(IntEnum):
    """Why a cell holds a piece. Of one block it holds at most one `HOME` or `MEMBER` piece, and one `COPY`."""

    HOME = 0
    MEMBER = 1
    COPY = 2


HOME, MEMBER, COPY = Role


class Eviction(NamedTuple):
    """A piece that had to go. The driver deletes it, and tells `cells[1:]` to drop their part of the stripe."""

    block: int
    role: Role
    cells: tuple[str, ...]


class _Piece(NamedTuple):
    role: Role
    charge: int
    cells: tuple[str, ...]


# Most pieces are alike, and sharing one record among them keeps the index small.
_piece = lru_cache(maxsize=1 << 16)(_Piece)


class Ledger:
    """Decides and counts; the driver moves the bytes. `used` never passes `capacity`.

    `policy` overrides the one that the rules name.
    """

    def __init__(self, cell: str, capacity: int, rules: Rules, policy: Policy | None = None) -> None:
        self.cell = cell
        self.capacity = capacity
        self.rules = rules
        self.used = 0
        self._whole = Stripe.replicas(cell)
        self._policy = policy or make_policy(rules.policy)
        self._own_policy = policy is None
        self._demand = Demand()
        self._pieces: dict[int, _Piece] = {}
        self._copies: dict[int, _Piece] = {}
        self._pinned: frozenset[int] = frozenset()
        self._evictable = 0
        """Pieces in the policy."""
        self._fixed = 0
        """Bytes that this cell may not evict: pinned, or lent to other homes."""
        self._placement = placement_named(rules.placement)
        self._all_spread = self._placement.spread is not None and not self._placement.adaptive
        self.regroup({cell: capacity}, rules)

    def __len__(self) -> int:
        return len(self._pieces) + len(self._copies)

    def regroup(self, members: Mapping[str, int], rules: Rules) -> None:
        """Join a group, or follow new rules, keeping all that is held. A draining cell is not a member."""
        placement = placement_named(rules.placement)
        all_spread = placement.spread is not None and not placement.adaptive
        policy = make_policy(rules.policy) if self._own_policy and rules.policy != self.rules.policy else None
        if policy is not None or all_spread != self._all_spread:
            for block, piece in self._pieces.items():
                self._untrack(block, piece)
            self._policy, self._all_spread = policy or self._policy, all_spread
            for block, piece in self._pieces.items():
                self._track(block, piece)
        self.rules, self._placement = rules, placement
        self._group = group_of(members, rules.width, placement.by_object)
        self._protects = placement.adaptive and rules.survive > 0 and len(members) > 1

    def ranking(self, block: int) -> tuple[str, ...]:
        """The group's cells for a block, its home first."""
        return self._group.ranking(block)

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

    def admit(self, block: int, length: int) -> Stripe | None:
        """At the home, after a miss: how to store the block, or None to serve it without storing."""
        spread = self._all_spread or (self._protects and self._demand.earns_protection(block, 1))
        stripe = self._spread(block, length, self.cell) if spread else self._whole
        full = self.used + (stripe.piece_size(length, 0) if spread else length) > self.capacity
        if full and self._copies and self._demand.spare_copy(False) is not None:
            full = False
        if self._policy.miss(block, length, full) or block in self._pinned:
            return stripe
        self._demand.press()
        return None

    def hit(self, block: int, length: int, count: int = 1) -> Stripe | None:
        """At the home, for reads by anyone. Returns a stripe if the block should now be recoded to it."""
        piece = self._pieces.get(block)
        if piece is None or piece.role is not HOME:
            return None
        if block not in self._pinned:
            self._policy.hit(block, count)
        if self._protects:
            if len(piece.cells) > 1:
                self._demand.tick()
            elif self._demand.earns_protection(block, count):
                return self._spread(block, length, self.cell)
        return None

    def touch(self, block: int) -> None:
        """At a member, when its fragment is read. Where all blocks are spread, members evict in step."""
        if self._all_spread and block not in self._pinned and self.role(block) is MEMBER:
            self._policy.hit(block, 1)

    def stripe_for(self, block: int, length: int, protected: bool) -> Stripe:
        """Where a block belongs in today's group, for a repair, a handover or a preload."""
        home = (self.ranking(block) or (self.cell,))[0]
        if self._all_spread or (protected and self._protects):
            return self._spread(block, length, home)
        return Stripe.replicas(home)

    def wants_copy(self, block: int, length: int, protected: bool) -> bool:
        """At a reader, after a read from the group: whether to keep the decoded block."""
        if not (self._placement.adaptive and self.rules.copies):
            return False
        piece = self._pieces.get(block)
        if (self._protects and not protected) or block in self._copies or (piece and piece.charge >= length):
            self._demand.tick()
            return False
        return self._demand.earns_copy(block, self.used + length <= self.capacity)

    def copy_hit(self, block: int) -> int:
        """After a read from a copy: how many hits to pass to the home now, which keeps the stripe alive."""
        return self._demand.copy_hit(block) if block in self._copies else 0

    def hold(self, block: int, role: Role, charge: int, cells: Iterable[str] = ()) -> list[Eviction] | None:
        """Record a piece of `charge` bytes in a stripe over `cells`, in place of any earlier one.

        Returns what was evicted to make room, or None if the piece is refused and nothing has changed.
        """
        pieces = self._copies if role is COPY else self._pieces
        earlier = pieces.get(block)
        fixed = self._fixed + charge
        if earlier is not None and role is not COPY and not self._is_evictable(block, earlier):
            fixed -= earlier.charge
        if fixed > self.capacity or (role is MEMBER and self._lends_too_much(fixed, charge)):
            return None
        if earlier is not None:
            if (
                earlier.role is role
                and role is not COPY
                and self.used - earlier.charge + charge <= self.capacity
            ):
                return self._recharge(block, earlier, _piece(role, charge, tuple(cells)))
            self.release(block, earlier.role)
        evictions = []
        while self.used + charge > self.capacity:
            evictions.append(self._evict())
        piece = pieces[block] = _piece(role, charge, tuple(cells))
        self.used += charge
        if role is COPY:
            self._demand.add_copy(block)
        else:
            self._track(block, piece)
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

    def _spread(self, block: int, length: int, home: str) -> Stripe:
        others = [cell for cell in self.ranking(block) if cell != home]
        if self._placement.adaptive:
            # A cell of under half the mean capacity joins fewer stripes, or fragments would crowd it.
            bar = self._group.mean_capacity / 2 * (fingerprint(block) & 0xFF) / 0xFF
            roomy = [cell for cell in others if self._group.members[cell] >= bar]
            others = roomy if len(roomy) >= self.rules.survive else others[: self.rules.survive]
        if not others or self._placement.spread is None:
            return Stripe.replicas(home)
        return self._placement.spread((home, *others[: self.rules.width - 1]), length, self.rules)

    def _lends_too_much(self, fixed: int, charge: int) -> bool:
        """A full cell keeps at least half of its fair share for the blocks that it is home to."""
        if self._all_spread or self.used + charge <= self.capacity:
            return False
        return fixed > self.capacity * (1 - 0.5 / max(2, min(len(self._group), self.rules.width)))

    def _evict(self) -> Eviction:
        if self._copies and (block := self._demand.spare_copy(not self._evictable)) is not None:
            self.release(block, COPY)
            return Eviction(block, COPY, ())
        block = self._policy.evict()
        role, charge, cells = self._pieces.pop(block)
        self.used -= charge
        self._evictable -= 1
        if self._placement.adaptive:
            self._demand.press()
        if role is MEMBER:
            cells = (self.cell, *(cell for cell in cells or self.ranking(block) if cell != self.cell))
        return Eviction(block, role, cells)

    def _recharge(self, block: int, earlier: _Piece, piece: _Piece) -> list[Eviction]:
        """Replace a piece without disturbing its place in the policy."""
        self._pieces[block] = piece
        self.used += piece.charge - earlier.charge
        if not self._is_evictable(block, piece):
            self._fixed += piece.charge - earlier.charge
        return []

    def _is_evictable(self, block: int, piece: _Piece) -> bool:
        return (piece.role is HOME or self._all_spread) and block not in self._pinned

    def _track(self, block: int, piece: _Piece) -> None:
        if self._is_evictable(block, piece):
            self._policy.insert(block, piece.charge * (len(piece.cells) or 1))
            self._evictable += 1
            if self._placement.adaptive:
                self._demand.resize(self._evictable)
        else:
            self._fixed += piece.charge

    def _untrack(self, block: int, piece: _Piece) -> None:
        if self._is_evictable(block, piece):
            self._policy.remove(block)
            self._evictable -= 1
        else:
            self._fixed -= piece.charge
