"""A cell's counters, declared once. Plain integers, since the hit path cannot afford a lock for each."""

from collections import Counter
from dataclasses import dataclass, field

from cellcache.messages import Counters
from cellcache_services.runtime.metrics import counter


@dataclass(slots=True)
class Metrics:
    """Totals since the cell started."""

    requests: int = counter("Requests from viewers")
    misses: int = counter("Requests that needed content from the origin")
    errors: int = counter("Requests that ended in a 5xx or a broken response")
    overloads: int = counter("Requests refused because too many were in progress")
    served_bytes: int = counter("Content sent to viewers")
    origin_bytes: int = counter("Content received from the origin")
    preload_bytes: int = counter("Content received from the origin for preloads")
    peer_bytes: int = counter("Content sent to other cells")
    revalidations: int = counter("Stale objects that the origin confirmed unchanged")
    evictions: int = counter("Pieces evicted to make room")
    repairs: int = counter("Blocks placed again from surviving pieces")
    repair_bytes: int = counter("Packets written by repairs")
    orphans: int = counter("Pieces removed because their block was gone")
    damaged_pieces: int = counter("Pieces dropped because they failed their digest")
    pieces_checked: int = counter("Pieces read from the disk and checked against their digest")
    write_failures: int = counter("Pieces not stored because the disk was full, slow or failed")
    jobs_dropped: int = counter("Admissions, recodings and copies given up for a full queue or a deadline")
    fills_resumed: int = counter("Origin requests repeated after a break, a 429 or a 5xx")
    peer_failures: int = counter("Calls to other cells that got no answer")
    hedged_reads: int = counter("Reads that asked for repair packets because a cell was slow or gone")
    symbols_local: int = counter("Symbols recovered here in cooperative decoding")
    symbols_sent: int = counter("Symbols sent in cooperative decoding")
    symbols_received: int = counter("Symbols received in cooperative decoding")
    reports_dropped: int = counter("Requests left out of history because the controller was away too long")
    access_checks: int = counter("Requests that asked the origin whether a viewer may have a stored object")
    access_refusals: int = counter("Those of them that the origin did not accept")
    bypasses: Counter[str] = field(default_factory=Counter)
    bypass_bytes: Counter[str] = field(default_factory=Counter)
    route_requests: Counter[str] = field(default_factory=Counter)
    route_served_bytes: Counter[str] = field(default_factory=Counter)
    route_origin_bytes: Counter[str] = field(default_factory=Counter)

    def counters(self) -> Counters:
        """The part that the controller collects."""
        return Counters(**{name: getattr(self, name) for name in Counters.model_fields})
