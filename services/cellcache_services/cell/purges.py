"""The purges that a cell knows of, and which heads they strike."""

import asyncio
from collections.abc import Iterable

from msgspec import Struct

from cellcache.http.heads import Head, plain_key

_KEPT = 1000


class PurgeRule(Struct, frozen=True):
    """A purge, with its path spelled as keys are."""

    number: int
    path: str
    prefix: bool = False

    def covers(self, key: str) -> bool:
        if self.prefix:
            return key.startswith(self.path)
        key = plain_key(key)
        return self.path in (key, key.partition("?")[0])


class PurgeLog:
    """A purge holds from the moment it is added; the sweep frees the space afterwards."""

    def __init__(self, rules: Iterable[PurgeRule] = (), forgotten: int = 0) -> None:
        self.rules = list(rules)
        self.forgotten = forgotten
        """The last purge no longer listed."""
        self.number = self.rules[-1].number if self.rules else forgotten
        self.grew = asyncio.Event()

    def add(self, rules: Iterable[PurgeRule]) -> None:
        for rule in rules:
            if rule.number > self.number:
                self.rules.append(rule)
                self.number = rule.number
                self.grew.set()

    def strikes(self, head: Head) -> bool:
        """Whether a purge that came after this head was fetched covers it."""
        if head.purge_number >= self.number:
            return False
        return any(rule.number > head.purge_number and rule.covers(head.key) for rule in self.rules)

    def after(self, number: int) -> list[PurgeRule]:
        """What a cell that has seen `number` lacks. One further behind than the log forgets everything."""
        missed = [PurgeRule(self.forgotten, "/", prefix=True)] if number < self.forgotten else []
        return missed + [rule for rule in self.rules if rule.number > number]

    def trim(self, swept: int) -> None:
        """Bound the log, letting go only of purges whose pieces are gone from the disk."""
        while len(self.rules) > _KEPT and self.rules[0].number <= swept:
            self.forgotten = self.rules.pop(0).number
