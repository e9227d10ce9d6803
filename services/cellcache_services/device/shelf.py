"""The blocks that a device keeps, in memory, for its player and its neighbours."""

from collections import OrderedDict, defaultdict


class Shelf:
    """Keeps every block until it is full, then drops the least recently used."""

    def __init__(self, capacity: int) -> None:
        self.used = 0
        self._capacity = capacity
        self._blocks: OrderedDict[tuple[bytes, int], bytes] = OrderedDict()
        self._held: defaultdict[bytes, set[int]] = defaultdict(set)

    def held(self, tag: bytes) -> list[int]:
        """The blocks of one object, in order."""
        return sorted(self._held.get(tag, ()))

    def get(self, tag: bytes, index: int) -> bytes | None:
        if (block := self._blocks.get((tag, index))) is not None:
            self._blocks.move_to_end((tag, index))
        return block

    def put(self, tag: bytes, index: int, block: bytes) -> None:
        self.used += len(block) - len(self._blocks.pop((tag, index), b""))
        self._blocks[tag, index] = block
        self._held[tag].add(index)
        while self.used > self._capacity:
            (tag, index), block = self._blocks.popitem(last=False)
            self.used -= len(block)
            self._held[tag].remove(index)
            if not self._held[tag]:
                del self._held[tag]
