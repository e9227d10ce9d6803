"""One cell's decisions on what to store, spread and copy."""

from collections.abc import Mapping

from cellcache.eviction import Policy, make_policy
from cellcache.messages import Rules
from cellcache.placement.group import Group
from cellcache.placement.holdings import HOME, MEMBER, Holdings
from cellcache.placement.placements import group_under, placement_named
from cellcache.placement.stripe import Stripe

MAX_DEMOTIONS = 8
"""Blocks that a home makes whole again for each that it stores or recodes."""

_UNFAIR_SHARE = 0.1
_ROOMY = 0.85
"""While its blocks take no more of the pool than this share of its capacity, a home protects them all."""
_FULL = 0.9
"""From this share on, it gives up the redundancy that its rules do not allow."""
_EARNED_REQUESTS = 8
"""The recent requests that a block is taken to have had, if a full pool protected it."""


class Ledger(Holdings):
    """Decides and counts; its driver, a live cell or the simulator, moves the bytes.

    A `policy` given here stays, whichever the rules name.
    """

    def __init__(self, cell: str, capacity: int, rules: Rules, policy: Policy | None = None) -> None:
        super().__init__(cell, capacity, policy or make_policy(rules.policy))
        self.rules = rules
        self._follows_rules = policy is None
        self.demand_bytes = [0, 0]
        """The bytes asked for so far of blocks stored with this home: the unprotected, then the protected."""
        self._whole = Stripe.replicas(cell)
        self.regroup({cell: capacity}, rules)

    def regroup(self, members: Mapping[str, int], rules: Rules) -> None:
        """Join a group, or follow new rules, keeping all that is held. A draining cell is not a member."""
        self.join(group_under(members, rules), rules)

    def join(self, group: Group, rules: Rules) -> None:
        """`regroup`, for a driver of many cells: given their one `Group`, none has to look at its members."""
        placement = placement_named(rules.placement)
        spreads_all = placement.spread is not None and not placement.adaptive
        if self._follows_rules and rules.policy != self.rules.policy:
            self._change_policy(make_policy(rules.policy), spreads_all)
        elif spreads_all != self._evicts_members:
            self._change_policy(self._policy, spreads_all)
        self.rules, self._placement, self._spreads_all = rules, placement, spreads_all
        self._adaptive = placement.adaptive
        self.group = group
        self.protects = placement.adaptive and rules.survive > 0 and len(group) > 1
        self._keeps_copies = placement.adaptive and rules.copies
        self._lending_share = 1.0 if spreads_all else _UNFAIR_SHARE
        # A stripe has one spare piece for each cell that it can lose.
        self._share_a_piece = rules.protect_share / max(1, min(rules.survive, len(group) - 1))

    def ranking(self, block: int) -> tuple[str, ...]:
        """The group's cells for a block, its home first."""
        return self.group.ranking(block)

    def admit(self, block: int, length: int) -> Stripe | None:
        """At the home, after a miss: how to store the block, or None to serve it without storing."""
        demand, stripe = self._demand, self._whole
        if self._adaptive:
            if (evictable := len(self._pieces) - self._fixed_pieces) != demand.blocks:
                demand.resize(evictable)
            stripe = self._protection(block, length, demand.count(block, 1)) or stripe
        elif self._spreads_all:
            stripe = self._spread(block, length, self.cell)
        full = self.used + stripe.piece_size(length, 0) > self.capacity
        if full and self._copies and demand.spare_copy(False) is not None:
            full = False
        if self._policy.miss(block, length, full) or block in self._pinned:
            self.demand_bytes[stripe.protected] += length
            return stripe
        demand.pressed_at = demand.now
        return None

    def hit(self, block: int, length: int, count: int = 1) -> Stripe | None:
        """At the home, for reads by anyone. Returns a stripe if the block should now be recoded to it."""
        piece = self._pieces.get(block)
        if piece is None or piece.role is not HOME:
            return None
        if not self._pinned or block not in self._pinned:
            self._policy.hit(block, count)
        is_protected = len(piece.cells) > 1
        self.demand_bytes[is_protected] += length * count
        if not self._adaptive:
            return None
        recent = self._demand.count(block, count)
        return None if is_protected or recent <= 1 else self._protection(block, length, recent)

    def overprotected(self) -> int | None:
        """At the home, after storing or recoding: a block to make whole again, which frees its redundancy.

        The driver asks again after each, up to `MAX_DEMOTIONS` times.
        """
        if (
            self._redundancy <= self._allowance
            or not self._adaptive
            or self._claim() <= self.capacity * _FULL
        ):
            return None
        block = self._demand.coldest_protected()
        is_only_one = self._redundancy == self._pieces[block].charge
        return None if is_only_one and self._allowance else block

    def take_over(self, block: int) -> None:
        """At a protected block's new home, once it is placed. Its count was lost with its former home.

        In a full pool only hot blocks are protected, so this one must not be the first to be evicted.
        """
        if self._adaptive and self._demand.is_pressed() and self.role(block) is HOME:
            self._demand.count(block, _EARNED_REQUESTS)
            if block not in self._pinned:
                self._policy.hit(block, _EARNED_REQUESTS)

    def expect(self, block: int) -> None:
        """At each of `group.homes_ahead(block)`, when a viewer has read the block."""
        self._policy.expect(block)

    def touch(self, block: int) -> None:
        """At a member, when its fragment is read. Where all blocks are spread, members evict in step."""
        if self._spreads_all and block not in self._pinned and self.role(block) is MEMBER:
            self._policy.hit(block, 1)

    def stripe_for(self, block: int, length: int, protected: bool) -> Stripe:
        """Where a block belongs in today's group, for a repair, a handover or a preload."""
        home = (self.ranking(block) or (self.cell,))[0]
        if self._spreads_all or (protected and self.protects):
            return self._spread(block, length, home)
        return Stripe.replicas(home)

    def must_spread(self, block: int) -> bool:
        """Whether a stripe that a full cell has refused is to be tried again without further requests."""
        return self._spreads_all or block in self._pinned

    def wants_copy(self, block: int, length: int, protected: bool) -> bool:
        """At a reader, after a read from the group: whether to keep the decoded block."""
        if not self._keeps_copies or block in self._copies:
            return False
        piece = self._pieces.get(block)
        if piece is not None and piece.charge >= length:
            return False
        fits = self.used + length <= self.capacity and (protected or not self.protects)
        return self._demand.earns_copy(block, fits)

    def copy_hit(self, block: int) -> int:
        """After a read from a copy: how many hits to pass to the home now, which keeps the stripe alive."""
        return self._demand.copy_hit(block) if block in self._copies else 0

    @property
    def _allowance(self) -> float:
        return self.capacity * self._share_a_piece

    def _claim(self) -> int:
        """The pool's space that this cell's own blocks take, wherever they lie.

        Homes that go by this, and not by their own disks, share the pool fairly. Copies count only when
        they are keeping blocks out.
        """
        return self.used - self._lent + self._borrowed - (0 if self._demand.is_pressed() else self._copied)

    def _protection(self, block: int, length: int, count: float) -> Stripe | None:
        """The stripe for a block that has none, if there is room to spare or its redundancy pays."""
        if not self.protects:
            return None
        if block in self._pinned or self._claim() + length <= self.capacity * _ROOMY:
            return self._spread(block, length, self.cell)
        if count < 2 or not self._has_allowance(length, count):
            return None
        stripe = self._spread(block, length, self.cell)
        spare = stripe.piece_size(length, 0) * min(self.rules.survive, len(stripe.cells) - 1)
        # A lost cell takes one block in so many with it. One request may be chance.
        return stripe if (count - 1) * length / len(self.group) > spare * self._demand.displaced else None

    def _has_allowance(self, length: int, count: float) -> bool:
        if not self._redundancy:
            return self._allowance > 0
        piece = length / (min(len(self.group), self.rules.width) - 1)
        return self._redundancy + piece <= self._allowance or self._demand.outdoes_a_protected(count)

    def _spread(self, block: int, length: int, home: str) -> Stripe:
        others = [cell for cell in self.group.ranking(block) if cell != home]
        if self._adaptive and self.group.is_uneven:
            # A cell of under half the mean capacity joins fewer stripes, or fragments would crowd it.
            bar = self.group.mean_capacity / 2 * (block * 155 % 251) / 250
            roomy = [cell for cell in others if self.group.members[cell] >= bar]
            others = roomy if len(roomy) >= self.rules.survive else others[: self.rules.survive]
        if not others or self._placement.spread is None:
            return Stripe.replicas(home)
        return self._placement.spread((home, *others[: self.rules.width - 1]), length, self.rules)
