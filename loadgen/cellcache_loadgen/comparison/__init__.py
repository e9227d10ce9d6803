"""What would cellcache save on this log, and what should be bought for it?

`sweep` chooses the simulations. `run` runs them on a `sampling` of the log, cells beside `nginx`, and
`estimate` scales each back up. `recommendation` picks hardware; `opening` and `presentation` report.
"""

from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.run import compare
from cellcache_loadgen.comparison.sweep import Sweep, sweep_for

__all__ = ["Comparison", "Sweep", "compare", "sweep_for"]
