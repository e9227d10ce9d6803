"""One cell's decisions on what to store, spread and copy."""

from collections.abc import Mapping

from cellcache.eviction import Policy, make_policy
from cellcache.messages import Rules
from cellcache.placement.group import Group, group_of
from cellcache.placement.holdings import HOME, MEMBER, Holdings
from cellcache.placement.placements import MIN_FRAGMENT, placement_named
from cellcache.placement.stripe import Stripe

_UNFAIR_SHARE = 0.1


class Ledger(Holdings):
    """Decides and counts; its driver, a live cell or the simulator, moves the bytes.

    A `policy` given here stays, whichever the rules name.
    """

    def __init__(self, cell: str, capacity: int, rules: Rules, policy: Policy | None = None) -> None:
        super().__init__(cell, capacity, policy or make_policy(rules.policy))
        self.rules = rules
        self._follows_rules = policy is None
        self._whole = Stripe.replicas(cell)
        self.regroup({cell: capacity}, rules)

    def regroup(self, members: Mapping[str, int], rules: Rules) -> None:
        """Join a group, or follow new rules, keeping all that is held. A draining cell is not a member."""
        self.join(group_of(members, rules.width, placement_named(rules.placement).by_object), rules)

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
        # A full cell keeps half of its fair share of a stripe's cells for the blocks that it is home to.
        self._own_share = 0 if spreads_all else 0.5 / max(2, min(len(group), rules.width))
        self._lending_limit = self.capacity - int(self.capacity * self._own_share)

    def ranking(self, block: int) -> tuple[str, ...]:
        """The group's cells for a block, its home first."""
        return self.group.ranking(block)

    def admit(self, block: int, length: int) -> Stripe | None:
        """At the home, after a miss: how to store the block, or None to serve it without storing."""
        demand, spread, stripe = self._demand, self._spreads_all, self._whole
        full = self.used + length > self.capacity
        if self._adaptive:
            if (evictable := len(self._pieces) - self._fixed_pieces) != demand.blocks:
                demand.resize(evictable)
            earned = demand.earns_protection(block, 1)
            spread = self.protects and (earned or (full and self._is_crowded_out(length)))
        if spread:
            stripe = self._spread(block, length, self.cell)
            full = self.used + stripe.piece_size(length, 0) > self.capacity
        if full and self._copies and demand.spare_copy(False) is not None:
            full = False
        if self._policy.miss(block, length, full) or block in self._pinned:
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
        if self.protects and len(piece.cells) < 2:
            if self._demand.earns_protection(block, count):
                return self._spread(block, length, self.cell)
        elif self._adaptive:
            self._demand.now += self._demand.tick
        return None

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

    def wants_copy(self, block: int, length: int, protected: bool) -> bool:
        """At a reader, after a read from the group: whether to keep the decoded block."""
        if not self._keeps_copies or (self.protects and not protected) or block in self._copies:
            return False
        piece = self._pieces.get(block)
        if piece is not None and piece.charge >= length:
            return False
        return self._demand.earns_copy(block, self.used + length <= self.capacity)

    def copy_hit(self, block: int) -> int:
        """After a read from a copy: how many hits to pass to the home now, which keeps the stripe alive."""
        return self._demand.copy_hit(block) if block in self._copies else 0

    def _is_crowded_out(self, length: int) -> bool:
        """Whether this cell, being full, lends much more space than it borrows.

        It then codes even a cold block, so that its peers make most of the room. Were it to store the block
        whole, it would evict several coded ones for it, and the home that misses most would shrink most.
        """
        return (
            self._fixed - self._borrowed > self.capacity * _UNFAIR_SHARE
            and length >= 2 * MIN_FRAGMENT
            and min(len(self.group), self.rules.width) - self.rules.survive > 1
        )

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
