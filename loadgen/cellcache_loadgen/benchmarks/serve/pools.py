"""Reading a pool's counters, and warming it until it stops changing."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import httpx

from cellcache_loadgen.benchmarks.hits import come_to_rest, read_all
from cellcache_loadgen.benchmarks.peers.process import wait_for

_MOST_PASSES = 8


def totals(pool: dict[str, Any]) -> Counter[str]:
    """The cells' counters, with `used` and `repairs_pending`, summed."""
    summed: Counter[str] = Counter()
    headers = {"Authorization": f"Bearer {pool['token']}"}
    with httpx.Client(headers=headers, verify=False, trust_env=False, timeout=60) as client:
        for cell in pool["cells"]:
            stats = client.get(f"{cell['url']}/_cellcache/stats").raise_for_status().json()
            summed.update(stats["counters"], used=stats["used"], repairs_pending=stats["repairs_pending"])
    return summed


def warm(pool: dict[str, Any], urls: Sequence[str], paths: Sequence[str]) -> None:
    """Read everything through these cells, again and again, until a pass changes nothing that is stored."""
    before = totals(pool)
    for _ in range(_MOST_PASSES):
        read_all(urls, paths)
        come_to_rest([cell["pid"] for cell in pool["cells"]])
        wait_for(lambda: not totals(pool)["repairs_pending"], "the pool's repairs")
        after = totals(pool)
        if (after["used"], after["misses"]) == (before["used"], before["misses"]):
            return
        before = after
