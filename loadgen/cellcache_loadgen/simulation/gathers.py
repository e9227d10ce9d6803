"""The bytes that cells send when readers gather blocks from stripes."""

from bisect import bisect_left
from collections import Counter

from cellcache.placement import Stripe

_MAX_UNSETTLED = 1 << 18


class Gathers:
    """Notes each read, and works out who sent what once for all like reads of a block."""

    def __init__(self) -> None:
        self._sent: Counter[str] = Counter()
        self._reads: dict[int, tuple[Stripe, int, list[str]]] = {}
        self._unsettled = 0

    def add(self, reader: str, block: int, length: int, stripe: Stripe) -> None:
        """Note a read of a block that lies on several cells."""
        reads = self._reads.get(block)
        if reads is not None and reads[0] is stripe:
            reads[2].append(reader)
        else:
            if reads is not None:
                self._settle(*reads)
            self._reads[block] = stripe, length, [reader]
        self._unsettled += 1
        if self._unsettled > _MAX_UNSETTLED:
            self.sent()

    def sent(self) -> Counter[str]:
        """Bytes by cell, for all the reads so far."""
        for reads in self._reads.values():
            self._settle(*reads)
        self._reads.clear()
        self._unsettled = 0
        return self._sent

    def _settle(self, stripe: Stripe, length: int, readers: list[str]) -> None:
        cells, symbols, systematic, ids = stripe
        sent, own_reads = self._sent, [readers.count(cell) for cell in cells]
        outsiders, symbol_size = len(readers) - sum(own_reads), -(-length // symbols)
        if symbols == 1:
            sent[cells[0]] += outsiders * length
            return
        # A plain code needs every packet, a systematic one only the source packets. But a reader outside
        # the stripe takes the home's whole fragment.
        needed = [bisect_left(share, symbols) if systematic else len(share) for share in ids]
        for cell, packets, own in zip(cells, needed, own_reads, strict=True):
            sent[cell] += (len(readers) - own) * packets * symbol_size
        sent[cells[0]] += outsiders * (len(ids[0]) - needed[0]) * symbol_size
