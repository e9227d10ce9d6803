"""One simulated cell, and the reads of the blocks that it has spread."""

from bisect import bisect_left
from collections import defaultdict

from cellcache.placement import Ledger, Stripe


class Cell:
    """A ledger, and what a live cell would have in its manifests and its counters."""

    __slots__ = ("homes", "is_lost", "ledger", "sent", "spread")

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.is_lost = False
        self.homes: dict[int, Cell] = {}
        """Each block's home as far as it has been looked up, shared by the cells of a group."""
        self.spread: dict[int, Spread] = {}
        """Those of the blocks that it is home to which lie on other cells too."""
        self.sent = 0
        """Bytes to peers, but for reads of a `Spread` that is not yet settled."""

    def stripe(self, block: int) -> Stripe:
        """Of a block that it is home to."""
        return self.spread[block].stripe if block in self.spread else Stripe.replicas(self.ledger.cell)


class Spread:
    """A block that lies on several cells. Who sent what is worked out once for many reads."""

    __slots__ = ("holders", "length", "reads", "stripe")

    def __init__(self, stripe: Stripe, holders: list[Cell], length: int) -> None:
        self.stripe = stripe
        self.holders = holders
        self.length = length
        self.reads: defaultdict[Cell, int] = defaultdict(int)
        """By reader, since the last `settle`."""

    def settle(self) -> None:
        """Add to each holder's count the bytes that it sent for the reads."""
        if not self.reads:
            return
        stripe, home, total = self.stripe, self.holders[0], sum(self.reads.values())
        own_reads = [self.reads.get(holder, 0) for holder in self.holders]
        self.reads.clear()
        outsiders, symbol_size = total - sum(own_reads), -(-self.length // stripe.symbols)
        if stripe.symbols == 1:
            home.sent += outsiders * self.length
            return
        # A plain code needs every packet, a systematic one only the source packets. But a reader outside
        # the stripe takes the home's whole fragment.
        needed = [bisect_left(ids, stripe.symbols) if stripe.systematic else len(ids) for ids in stripe.ids]
        for holder, packets, own in zip(self.holders, needed, own_reads, strict=True):
            holder.sent += (total - own) * packets * symbol_size
        home.sent += outsiders * (len(stripe.ids[0]) - needed[0]) * symbol_size
