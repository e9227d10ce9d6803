"""Modelled viewers: adaptive players that fetch HLS or DASH from any URL in real time, and decode nothing."""

from cellcache_loadgen.viewers.adaptation import PlayerModel
from cellcache_loadgen.viewers.audience import Arrival, Event, Summary, summarize, watch
from cellcache_loadgen.viewers.player import Fetch, Outcome

__all__ = ["Arrival", "Event", "Fetch", "Outcome", "PlayerModel", "Summary", "summarize", "watch"]
