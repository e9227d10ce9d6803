"""Real HTTP load from a trace, with every body verified."""

from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.findings import findings_of
from cellcache_loadgen.replay.run import replay
from cellcache_loadgen.replay.settings import ReplaySettings

__all__ = ["ReplayError", "ReplaySettings", "findings_of", "replay"]
