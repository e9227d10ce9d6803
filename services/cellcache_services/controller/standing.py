"""Where users stand now, by the latest reports of presence, for the redirect to look up."""

import time
from collections.abc import Iterable

from cellcache.planning.recent import RecentUsers
from cellcache.planning.surroundings import Presence


class Standing:
    def __init__(self, lasts_seconds: float) -> None:
        self.number = 0
        """Of the last stored report that was taken in."""
        self._lasts_seconds = lasts_seconds
        self._latest: RecentUsers[Presence] = RecentUsers()

    def hear(self, number: int, reports: Iterable[Presence]) -> None:
        self.number = number
        for report in reports:
            before = self._latest.recall(report.user)
            if before is None or before.time <= report.time:
                self._latest.remember(report.user, report)

    def cell_of(self, pseudonym: str) -> str | None:
        report = self._latest.peek(pseudonym)
        return report.cell if report and time.time() - report.time <= self._lasts_seconds else None

    def forget(self, pseudonym: str) -> None:
        self._latest.forget(pseudonym)
