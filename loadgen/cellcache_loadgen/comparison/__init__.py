"""What would cellcache save on this trace? A sweep of strategies, capacities and cell counts."""

from cellcache_loadgen.comparison.outcome import Comparison, compare
from cellcache_loadgen.comparison.sweep import Sweep, sweep_for

__all__ = ["Comparison", "Sweep", "compare", "sweep_for"]
