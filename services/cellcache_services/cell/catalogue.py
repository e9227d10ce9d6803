"""The newest head that a cell knows for each recent object, and whether a head may still be used."""

import time
from collections import OrderedDict
from collections.abc import Mapping

from cellcache.http.freshness import Freshness, Lifetimes, Reuse
from cellcache.http.heads import Head, plain_key
from cellcache_services.cell.protocol import Read
from cellcache_services.cell.purges import PurgeLog

_HEADS = 2048  # a few KiB each; one that falls out is read again from any piece of its object
_DOUBTS = 16_384


class Catalogue:
    """A revalidation changes a head here, and on disk only with the piece at the block's home."""

    def __init__(self, purges: PurgeLog, lifetimes: Lifetimes, origin_changed: float) -> None:
        self.purges = purges
        self.origin_changed = origin_changed
        """What was fetched before this came from another origin, and is in doubt."""
        self._lifetimes = lifetimes
        self._heads: OrderedDict[str, tuple[Head, Freshness]] = OrderedDict()
        self._doubted: OrderedDict[str, float] = OrderedDict()

    def known(self, key: str) -> Head | None:
        entry = self._heads.get(key)
        if entry is None or self.purges.strikes(entry[0]):
            return None
        self._heads.move_to_end(key)
        return entry[0]

    def fresh(self, key: str) -> tuple[Head, float] | None:
        """The known head and its age, if a request with no directives may use it as it is."""
        if (head := self.known(key)) is None or self.doubts(head):
            return None
        freshness = self._heads[key][1]
        age = freshness.age(time.time())
        return (head, age) if age < freshness.lifetime else None

    def learn(self, head: Head) -> Head | None:
        """Take note of a head. Returns the newest for its key, or None if this one was purged."""
        if self.purges.strikes(head):
            return None
        known = self.known(head.key)
        if known is not None and known.requested >= head.requested:
            return known
        self._heads[head.key] = head, Freshness.of(head, self._lifetimes)
        if len(self._heads) > _HEADS:
            self._heads.popitem(last=False)
        return head

    def head_for(self, stored: Head, want: Read) -> Head | None:
        """The head to serve a stored piece under. None if it is purged, or its version will not do."""
        newest = self.learn(stored)
        if newest is None:
            return None
        if want.pinned and want.head:
            return stored if stored.version == want.head.version else None
        return newest if newest.version == stored.version else None

    def purged(self, head: Head) -> bool:
        return self.purges.strikes(head)

    def doubt(self, key: str) -> None:
        """Require revalidation of all variants of an object (RFC 9111 §4.4)."""
        key = plain_key(key)
        self._doubted[key] = time.time()
        self._doubted.move_to_end(key)
        if len(self._doubted) > _DOUBTS:
            self._doubted.popitem(last=False)

    def freshness(self, head: Head) -> Freshness:
        entry = self._heads.get(head.key)
        return entry[1] if entry and entry[0] is head else Freshness.of(head, self._lifetimes)

    def age(self, head: Head) -> float:
        return self.freshness(head).age(time.time())

    def reuse(self, head: Head, request: Mapping[str, str]) -> Reuse:
        if self.doubts(head):
            return Reuse.AFTER_REVALIDATING
        return self.freshness(head).reuse(request, time.time())

    def covers_error(self, head: Head, request: Mapping[str, str]) -> bool:
        return not self.doubts(head) and self.freshness(head).covers_error(request, time.time())

    def doubts(self, head: Head) -> bool:
        written = self._doubted.get(plain_key(head.key), 0) if self._doubted else 0
        return head.requested <= written or head.requested < self.origin_changed
