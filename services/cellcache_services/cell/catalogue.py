"""The newest head that a cell knows for each recent object, and whether a head may still be used."""

import time
from collections import OrderedDict
from collections.abc import Mapping

from cellcache.http.freshness import Freshness, Lifetimes, Reuse
from cellcache.http.heads import Bypass, Head, plain_key
from cellcache_services.cell.purges import PurgeLog

_STALE_MARKS = 16_384
_PASSES = 4096
_PASS_SECONDS = 10


class Catalogue:
    """It holds `limit` heads. One that falls out is read again from any piece of its object."""

    def __init__(self, purges: PurgeLog, lifetimes: Lifetimes, origin_changed: float, limit: int) -> None:
        self.purges = purges
        self.origin_changed = origin_changed
        """What was fetched before this came from another origin, and has to be revalidated."""
        self._lifetimes = lifetimes
        self._limit = limit
        self._heads: OrderedDict[str, tuple[Head, Freshness]] = OrderedDict()
        self._marked_stale: OrderedDict[str, float] = OrderedDict()
        self._passes: OrderedDict[tuple[str, bool], tuple[float, Bypass]] = OrderedDict()

    def known(self, key: str) -> Head | None:
        entry = self._heads.get(key)
        if entry is None or self.purges.is_purged(entry[0]):
            return None
        self._heads.move_to_end(key)
        return entry[0]

    def learn(self, head: Head) -> Head | None:
        """Take note of a head. Returns the newest for its key, or None if this one was purged."""
        if self.purges.is_purged(head):
            return None
        known = self.known(head.key)
        if known is not None and known.requested >= head.requested:
            return known
        self._heads[head.key] = head, Freshness.of(head, self._lifetimes)
        if len(self._heads) > self._limit:
            self._heads.popitem(last=False)
        return head

    def forget_purged(self) -> None:
        for key in [key for key, (head, _) in self._heads.items() if self.purges.is_purged(head)]:
            del self._heads[key]

    def mark_stale(self, key: str) -> None:
        """Require revalidation of all variants of an object (RFC 9111 §4.4)."""
        key = plain_key(key)
        self._marked_stale[key] = time.time()
        self._marked_stale.move_to_end(key)
        if len(self._marked_stale) > _STALE_MARKS:
            self._marked_stale.popitem(last=False)

    def is_marked_stale(self, head: Head) -> bool:
        marked = self._marked_stale.get(plain_key(head.key), 0) if self._marked_stale else 0
        return head.requested <= marked or head.requested < self.origin_changed

    def note_pass(self, key: str, request: Mapping[str, str], bypass: Bypass) -> None:
        """Send the next requests for an unstorable object straight to the origin: Varnish's hit-for-pass."""
        if bypass not in (Bypass.STATUS, Bypass.NO_VALIDATOR):
            self._passes[key, "authorization" in request] = time.monotonic() + _PASS_SECONDS, bypass
            if len(self._passes) > _PASSES:
                self._passes.popitem(last=False)

    def recent_pass(self, key: str, request: Mapping[str, str]) -> Bypass | None:
        until, bypass = self._passes.get((key, "authorization" in request), (0, None))
        return bypass if time.monotonic() < until else None

    def freshness(self, head: Head) -> Freshness:
        entry = self._heads.get(head.key)
        return entry[1] if entry and entry[0] is head else Freshness.of(head, self._lifetimes)

    def age(self, head: Head) -> float:
        return self.freshness(head).age(time.time())

    def reuse(self, head: Head, request: Mapping[str, str]) -> Reuse:
        if self.is_marked_stale(head):
            return Reuse.AFTER_REVALIDATING
        return self.freshness(head).reuse(request, time.time())

    def is_fresh(self, head: Head, request: Mapping[str, str]) -> bool:
        """Whether a request may be answered under this head without asking the origin."""
        return head.serves(request) and self.reuse(head, request) is Reuse.FRESH

    def covers_error(self, head: Head, request: Mapping[str, str]) -> bool:
        return not self.is_marked_stale(head) and self.freshness(head).covers_error(request, time.time())
