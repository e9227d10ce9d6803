"""A device's counters, declared once."""

from dataclasses import dataclass, field
from typing import Any


def _count_of(what: str) -> Any:
    return field(default=0, metadata={"help": what})


@dataclass(slots=True)
class Tally:
    """Totals since the device started."""

    played_bytes: int = _count_of("Content sent to the player")
    downloaded_bytes: int = _count_of("Content received from cells")
    symbols_local: int = _count_of("Symbols decoded from this device's own downloads")
    symbols_sent: int = _count_of("Symbols sent, counted once for each neighbour")
    symbols_received: int = _count_of("Symbols received from neighbours")
    repeats_asked: int = _count_of("Requests for missing symbols")
    datagrams_sent: int = _count_of("Datagrams sent, those dropped included")
    datagrams_dropped: int = _count_of("Datagrams lost by --drop or to a full queue")
    datagrams_refused: int = _count_of("Datagrams that were damaged or foreign")
    blocks_refused: int = _count_of("Blocks from neighbours that failed their checksum")
