"""A device's counters, declared once."""

from dataclasses import dataclass

from cellcache_services.runtime.metrics import counter


@dataclass(slots=True)
class Tally:
    """Totals since the device started."""

    played_bytes: int = counter("Content sent to the player")
    downloaded_bytes: int = counter("Content received from cells")
    symbols_local: int = counter("Symbols decoded from this device's own downloads")
    symbols_sent: int = counter("Symbols sent, counted once for each neighbour")
    symbols_received: int = counter("Symbols received from neighbours")
    repeats_asked: int = counter("Requests for missing symbols")
    datagrams_sent: int = counter("Datagrams sent, those dropped included")
    datagrams_dropped: int = counter("Datagrams lost by --drop or to a full queue")
    datagrams_refused: int = counter("Datagrams that were damaged or foreign")
    blocks_refused: int = counter("Blocks from neighbours that failed their checksum")
