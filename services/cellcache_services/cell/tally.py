"""A cell's counters, declared once. Plain integers, since the hit path cannot afford a lock for each."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from cellcache.messages import Counters


def _counter(meaning: str) -> Any:
    return field(default=0, metadata={"help": meaning})


@dataclass(slots=True)
class Tally:
    """Totals since the cell started."""

    requests: int = _counter("Requests from viewers")
    misses: int = _counter("Requests that needed content from the origin")
    errors: int = _counter("Requests that ended in a 5xx or a broken response")
    overloads: int = _counter("Requests refused because too many were in progress")
    served_bytes: int = _counter("Content sent to viewers")
    origin_bytes: int = _counter("Content received from the origin")
    preload_bytes: int = _counter("Content received from the origin for preloads")
    peer_bytes: int = _counter("Content sent to other cells")
    revalidations: int = _counter("Stale objects that the origin confirmed unchanged")
    evictions: int = _counter("Pieces evicted to make room")
    repairs: int = _counter("Blocks placed again from surviving pieces")
    orphans: int = _counter("Pieces removed because their block was gone")
    damaged_pieces: int = _counter("Pieces dropped because they failed their digest")
    write_failures: int = _counter("Pieces not stored because the disk was full or failed")
    peer_failures: int = _counter("Calls to other cells that got no answer")
    hedged_reads: int = _counter("Reads that asked for repair packets because a cell was slow or gone")
    symbols_local: int = _counter("Symbols recovered here in cooperative decoding")
    symbols_sent: int = _counter("Symbols sent in cooperative decoding")
    symbols_received: int = _counter("Symbols received in cooperative decoding")
    reports_dropped: int = _counter("Requests left out of history because the controller was away too long")
    bypasses: Counter[str] = field(default_factory=Counter)

    def counters(self) -> Counters:
        """The part that the controller collects."""
        return Counters(**{name: getattr(self, name) for name in Counters.model_fields})
