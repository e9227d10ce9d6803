"""What can go wrong in coding."""

from cellcache.errors import CellcacheError


class CodingError(CellcacheError, ValueError):
    """A code that cannot exist, or input that does not fit one."""


class BadPacket(CodingError):
    """Packets that are corrupt, truncated or of another block."""


class NotEnoughPackets(CodingError):
    """The packets at hand do not determine the block."""

    def __init__(self, lacking: int) -> None:
        super().__init__(lacking)
        self.lacking = lacking
        """The fewest further packets that could."""

    def __str__(self) -> str:
        return f"too few packets to decode the block: get at least {self.lacking} more"
