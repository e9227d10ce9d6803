"""SIEVE (Zhang et al.): a hand sweeps a queue for a block not hit since it passed."""

from collections import OrderedDict

from cellcache.eviction.policy import Policy


class Sieve(Policy):
    """Two queues, cut at the hand, each oldest first. A value says whether the block was hit."""

    def __init__(self) -> None:
        self._passed: OrderedDict[int, bool] = OrderedDict()
        self._ahead: OrderedDict[int, bool] = OrderedDict()

    def insert(self, block: int, size: int) -> None:
        self._ahead[block] = False

    def hit(self, block: int, count: int) -> None:
        (self._ahead if block in self._ahead else self._passed)[block] = True

    def evict(self) -> int:
        while True:
            block, was_hit = self._ahead.popitem(False)
            if was_hit:
                self._passed[block] = False
            self._wrap()
            if not was_hit:
                return block

    def remove(self, block: int) -> None:
        del (self._ahead if block in self._ahead else self._passed)[block]
        self._wrap()

    def _wrap(self) -> None:
        if not self._ahead:
            self._ahead, self._passed = self._passed, self._ahead
