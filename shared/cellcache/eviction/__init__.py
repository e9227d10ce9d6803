"""Policies: ways to choose the block that leaves a full cell.

To add one, subclass `Policy` and enter it in `POLICIES`. An installed package does so for every process
with an entry point in the group `cellcache.policies`.
"""

from collections.abc import Callable
from importlib.metadata import entry_points

from cellcache.errors import CellcacheError
from cellcache.eviction.decayed import Decayed
from cellcache.eviction.lfu import Lfu
from cellcache.eviction.lru import Lru
from cellcache.eviction.policy import Policy
from cellcache.eviction.s3fifo import S3Fifo
from cellcache.eviction.sieve import Sieve

__all__ = ["POLICIES", "Policy", "PolicyError", "make_policy"]

POLICIES: dict[str, Callable[[], Policy]] = {
    "decayed": Decayed,
    "lfu": Lfu,
    "lru": Lru,
    "s3fifo": S3Fifo,
    "sieve": Sieve,
}


class PolicyError(CellcacheError, ValueError):
    """A name that is no policy a cell can run."""


def make_policy(name: str) -> Policy:
    """A new, empty policy of the given name."""
    if name in POLICIES:
        return POLICIES[name]()
    installed = entry_points(group="cellcache.policies")
    if name in installed.names:
        POLICIES[name] = installed[name].load()
        return POLICIES[name]()
    problem = "needs the future, so only a simulation can run it" if name == "belady" else "is unknown"
    raise PolicyError(
        f"policy {name!r} {problem}; choose from {', '.join(sorted({*POLICIES, *installed.names}))}"
    )
