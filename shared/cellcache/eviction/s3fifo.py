"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi): a small queue filters blocks before they reach the main one."""

from collections import OrderedDict

from cellcache.eviction.policy import Policy

_SMALL_SHARE = 0.1
_HITS_TO_PROMOTE = 2
_HIT_BITS = 2
_MAX_HITS = (1 << _HIT_BITS) - 1


class S3Fifo(Policy):
    """A queue's value packs the block's size above its count of hits."""

    def __init__(self) -> None:
        self._small: OrderedDict[int, int] = OrderedDict()
        self._main: OrderedDict[int, int] = OrderedDict()
        self._ghosts: OrderedDict[int, None] = OrderedDict()
        self._small_bytes = 0
        self._bytes = 0

    def insert(self, block: int, size: int) -> None:
        self._bytes += size
        if block in self._ghosts:
            del self._ghosts[block]
            self._main[block] = size << _HIT_BITS
        else:
            self._small[block] = size << _HIT_BITS
            self._small_bytes += size

    def hit(self, block: int, count: int) -> None:
        queue = self._small if block in self._small else self._main
        entry = queue[block]
        queue[block] = entry + min(count, _MAX_HITS - (entry & _MAX_HITS))

    def evict(self) -> int:
        while self._small and (self._small_bytes >= _SMALL_SHARE * self._bytes or not self._main):
            block, entry = self._small.popitem(False)
            size = entry >> _HIT_BITS
            self._small_bytes -= size
            if entry & _MAX_HITS < _HITS_TO_PROMOTE:
                self._bytes -= size
                self._remember(block)
                return block
            self._main[block] = size << _HIT_BITS
        while True:
            block, entry = self._main.popitem(False)
            if not entry & _MAX_HITS:
                self._bytes -= entry >> _HIT_BITS
                return block
            self._main[block] = entry - 1

    def remove(self, block: int) -> None:
        if block in self._small:
            size = self._small.pop(block) >> _HIT_BITS
            self._small_bytes -= size
        else:
            size = self._main.pop(block) >> _HIT_BITS
        self._bytes -= size

    def _remember(self, block: int) -> None:
        self._ghosts[block] = None
        while len(self._ghosts) > (1 - _SMALL_SHARE) * (len(self._small) + len(self._main)) + 1:
            self._ghosts.popitem(False)
