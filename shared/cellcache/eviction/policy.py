"""What a ledger asks of an eviction policy."""

from abc import ABC, abstractmethod


class Policy(ABC):
    """An order in which blocks leave. The ledger counts the bytes, and calls `evict` until a newcomer fits.

    A block is an integer of at most 176 bits. `hit` and `remove` only ever name a block that is held,
    `insert` one that is not, and `evict` is never called on an empty policy.
    """

    @abstractmethod
    def insert(self, block: int, size: int) -> None:
        """Start to hold a block of `size` bytes."""

    @abstractmethod
    def hit(self, block: int, count: int) -> None:
        """Note `count` requests for a block that is held."""

    @abstractmethod
    def evict(self) -> int:
        """Choose a block, stop holding it and return it."""

    @abstractmethod
    def remove(self, block: int) -> None:
        """Stop holding a block that leaves for another reason, such as a purge."""

    def miss(self, block: int, size: int, full: bool) -> bool:
        """Note a request for a block that is not held, and say whether to store it.

        `full` says that storing it would evict another.
        """
        return True

    def expect(self, block: int) -> None:  # noqa: B027
        """Note that a viewer has read another cell's block, and is heading for some of this one's."""
