"""The purges that a cell knows of, and which objects they cover."""

from collections.abc import Callable, Iterable
from functools import lru_cache

from msgspec import Struct

from cellcache.http.heads import Head, plain_key

_KEPT = 1000
_KEYS_REMEMBERED = 16_384


class PurgeRule(Struct, frozen=True):
    """A purge, with its path spelled as keys are."""

    number: int
    path: str
    prefix: bool = False

    def key_ranges(self) -> list[tuple[str, str]]:
        """The keys that it covers, as half-open ranges: a prefix, or a path with its variants and queries."""
        path = self.path
        if self.prefix:
            return [(path, path + "\U0010ffff")]
        return [(path, path + "\x0b"), *([] if "?" in path else [(path + "?", path + "@")])]


class PurgeLog:
    """A purge holds from the moment it is added; its pieces are deleted afterwards."""

    def __init__(self, rules: Iterable[PurgeRule] = (), forgotten: int = 0) -> None:
        self.rules = list(rules)
        self.forgotten = forgotten
        """The last purge no longer listed."""
        self.number = self.rules[-1].number if self.rules else forgotten
        self.on_purge: Callable[[], None] = lambda: None
        self._last_purge = lru_cache(_KEYS_REMEMBERED)(self._find_last_purge)
        self._arrange()

    def add(self, rules: Iterable[PurgeRule]) -> None:
        known = self.number
        for rule in rules:
            if rule.number > self.number:
                self.rules.append(rule)
                self.number = rule.number
        if self.number > known:
            self._arrange()
            self.on_purge()

    def is_purged(self, head: Head) -> bool:
        """Whether a purge that came after this head was fetched covers it.

        Costs the same after many purges.
        """
        return head.purge_number < self.number and head.purge_number < self._last_purge(head.key)

    def after(self, number: int) -> list[PurgeRule]:
        """What a cell that has seen `number` lacks. One further behind than the log forgets everything."""
        if number >= self.number:
            return []
        missed = [PurgeRule(self.forgotten, "/", prefix=True)] if number < self.forgotten else []
        return missed + [rule for rule in self.rules if rule.number > number]

    def trim(self, removed: int) -> None:
        """Bound the log, letting go only of purges whose objects are gone from the disk and from memory."""
        while len(self.rules) > _KEPT and self.rules[0].number <= removed:
            self.forgotten = self.rules.pop(0).number

    def _arrange(self) -> None:
        self._paths = {rule.path: rule.number for rule in self.rules if not rule.prefix}
        self._prefixes = {rule.path: rule.number for rule in self.rules if rule.prefix}
        self._prefix_lengths = set(map(len, self._prefixes))
        self._last_purge.cache_clear()

    def _find_last_purge(self, key: str) -> int:
        plain = plain_key(key)
        by_prefix = (self._prefixes.get(key[:length], 0) for length in self._prefix_lengths)
        return max(self._paths.get(plain, 0), self._paths.get(plain.partition("?")[0], 0), *by_prefix)
