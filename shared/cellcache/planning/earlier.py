"""What the previous plan says of users, as a column that a new clustering can start from."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cellcache.planning.history import UNKNOWN
from cellcache.planning.plan import Plan


def earlier_clusters(users: Sequence[str], previous: Plan | None) -> NDArray[np.int64] | None:
    """Each user's cluster, or UNKNOWN. None without a previous plan."""
    if previous is None:
        return None
    clusters = (previous.assignments.get(user, (None, None))[1] for user in users)
    return np.array([UNKNOWN if cluster is None else cluster for cluster in clusters], np.int64)
