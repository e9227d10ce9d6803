"""The newest head that a cell knows for each recent object, and whether a head may still be used."""

import time
from collections import OrderedDict
from collections.abc import Mapping

from cellcache.http.freshness import Freshness, Reuse
from cellcache.http.heads import Bypass, Head, plain_key
from cellcache.http.keys import split_namespace, title_of
from cellcache.http.kinds import Kind
from cellcache.http.routes import Routes
from cellcache_services.cell.clock import Clock
from cellcache_services.cell.purges import PurgeLog

_STALE_MARKS = 16_384
_LONG_OUTAGE_SECONDS = 86_400
_TITLES = 1024
_PLAYLISTS_OF_A_TITLE = 64
_PASSES = 4096
_PASS_SECONDS = 10
_PARTICULAR = frozenset({"authorization", "cache-control", "pragma"})


class Catalogue:
    """It holds `limit` heads. One that falls out is read again from any piece of its object."""

    def __init__(
        self, purges: PurgeLog, routes: Routes, origin_changed: float, limit: int, clock: Clock
    ) -> None:
        self.clock = clock
        self.purges = purges
        self.origin_changed = origin_changed
        """What was fetched before this came from another origin, and has to be revalidated."""
        self.routes = routes
        self._limit = limit
        self._last_mark = 0.0
        self._heads: OrderedDict[str, tuple[Head, Freshness]] = OrderedDict()
        self._marked_stale: OrderedDict[str, float] = OrderedDict()
        self._playlists: OrderedDict[str, dict[str, bool]] = OrderedDict()
        """For each recent title, whether each of its playlists was finished when last seen."""
        self._passes: OrderedDict[tuple[str, bool], tuple[float, Bypass]] = OrderedDict()

    def use(self, routes: Routes) -> None:
        """Put routes in force. Where their settings are new, they apply at once to what is stored."""
        before, self.routes = self.routes, routes
        if list(before) != list(routes):
            self._passes.clear()
            for key, (head, _) in self._heads.items():
                self._heads[key] = head, self._freshness_of(head)

    def known(self, key: str) -> Head | None:
        entry = self._heads.get(key)
        if entry is None or self.purges.is_purged(entry[0]):
            return None
        self._heads.move_to_end(key)
        return entry[0]

    def fresh(self, key: str, request: Mapping[str, str]) -> Head | None:
        """The known head, if it `is_fresh` for a request. Every hit asks, so the usual case comes first."""
        if (entry := self._heads.get(key)) is None:
            return None
        head, freshness = entry
        if head.purge_number < self.purges.number and self.purges.is_purged(head):
            return None
        self._heads.move_to_end(key)
        usual = (
            head.received <= self.clock.now() < freshness.born + freshness.lifetime
            and head.requested > self.origin_changed
            and not (head.variant or head.guarded)
            and (head.requested > self._last_mark or plain_key(key) not in self._marked_stale)
            and _PARTICULAR.isdisjoint(request)
        )
        return head if usual or self.is_fresh(head, request) else None

    def learn(self, head: Head) -> Head | None:
        """Take note of a head. Returns the newest for its key, or None if this one was purged."""
        if self.purges.is_purged(head):
            return None
        known = self.known(head.key)
        if known is not None and (
            known is head or self.clock.rank(known.requested) >= self.clock.rank(head.requested)
        ):
            return known
        self._heads[head.key] = head, self._freshness_of(head)
        if len(self._heads) > self._limit:
            self._heads.popitem(last=False)
        if head.finished is not None:
            self._note_playlist(head.key.partition("?")[0], head.finished)
        return head

    def forget_purged(self) -> None:
        for key in [key for key, (head, _) in self._heads.items() if self.purges.is_purged(head)]:
            del self._heads[key]

    def mark_stale(self, key: str) -> None:
        """Require revalidation of all variants of an object (RFC 9111 §4.4)."""
        key = plain_key(key)
        self._marked_stale[key] = self.clock.now()
        self._last_mark = max(self._last_mark, self._marked_stale[key])
        self._marked_stale.move_to_end(key)
        if len(self._marked_stale) > _STALE_MARKS:
            self._marked_stale.popitem(last=False)

    def is_marked_stale(self, head: Head) -> bool:
        marked = self._marked_stale.get(plain_key(head.key), 0) if self._marked_stale else 0
        if head.requested <= marked:
            if self.clock.is_future(marked):  # the clock has gone back, and no new head could pass the mark
                self.mark_stale(head.key)
            return True
        if head.requested < self.origin_changed and not split_namespace(head.key)[0]:
            self.origin_changed = min(self.origin_changed, self.clock.now())
            return True
        return head.guarded and not self.routes.settings_of(head.key).check_access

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
        return entry[1] if entry and entry[0] is head else self._freshness_of(head)

    def age(self, head: Head) -> float:
        entry = self._heads.get(head.key)
        return (entry[1] if entry and entry[0] is head else self._freshness_of(head)).age(self.clock.now())

    def reuse(self, head: Head, request: Mapping[str, str]) -> Reuse:
        if self.is_marked_stale(head) or self.clock.is_future(head.received):
            return Reuse.AFTER_REVALIDATING
        freshness = self.freshness(head)
        reuse = freshness.reuse(request, self.clock.now())
        if reuse is not Reuse.FRESH and freshness.may_be_live and self._has_finished(title_of(head.key)):
            return freshness.in_finished_stream().reuse(request, self.clock.now())
        return reuse

    def serves(self, head: Head, request: Mapping[str, str]) -> bool:
        return head.serves(request, self.routes.settings_of(head.key).check_access)

    def is_fresh(self, head: Head, request: Mapping[str, str]) -> bool:
        """Whether a request may be answered under this head without asking the origin."""
        return (head.serves(request) or self.serves(head, request)) and self.reuse(
            head, request
        ) is Reuse.FRESH

    def covers_error(self, head: Head, request: Mapping[str, str]) -> bool:
        return not self.is_marked_stale(head) and self.freshness(head).covers_error(request, self.clock.now())

    def covers_outage(self, head: Head, request: Mapping[str, str]) -> bool:
        return not self.is_marked_stale(head) and self.freshness(head).covers_outage(
            request, self.clock.now()
        )

    def needs_origin(self, head: Head) -> str | None:
        """Why an object would not be served throughout a long outage, if it would not."""
        freshness, settings = self.freshness(head), self.routes.settings_of(head.key)
        if head.kind is Kind.PLAYLIST and not head.finished:
            return "it is live"
        if settings.check_access and settings.access_offline == "refuse":
            return "its route checks access; --access-offline allow serves it unchecked"
        if not freshness.covers_outage({}, self.clock.now() + _LONG_OUTAGE_SECONDS):
            if not settings.serve_stale:
                return "its route has --no-serve-stale"
            return "the origin forbids serving it stale; --immutable and --playlist-lifetime override that"
        return "it has changed at the origin" if self.is_marked_stale(head) else None

    def _note_playlist(self, path: str, finished: bool) -> None:
        playlists = self._playlists.setdefault(title := title_of(path), {})
        if path in playlists or len(playlists) < _PLAYLISTS_OF_A_TITLE:
            playlists[path] = finished
        self._playlists.move_to_end(title)
        if len(self._playlists) > _TITLES:
            self._playlists.popitem(last=False)

    def _has_finished(self, title: str) -> bool:
        """A player loads a playlist before its segments, so an encoder's restart is seen here first."""
        playlists = self._playlists.get(title, {})
        return 0 < len(playlists) < _PLAYLISTS_OF_A_TITLE and all(playlists.values())

    def _freshness_of(self, head: Head) -> Freshness:
        return Freshness.of(head, self.routes.settings_of(head.key))
