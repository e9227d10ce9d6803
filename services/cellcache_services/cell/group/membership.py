"""Who is in a cell's group: the charter's members, less those draining or silent for too long."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from cellcache.messages import Charter, Member, Rules
from cellcache.placement import Group, Ledger, group_under, layout_of

log = logging.getLogger(__name__)

_SUCCESSORS = 2  # a block stays findable while this many cells join ahead of its home between two sweeps
_FORMER_RULES_SECONDS = 24 * 3600


class FormerRules(NamedTuple):
    """Rules that gave blocks other homes, and the Unix time until which those homes are asked too."""

    rules: Rules
    until: float


class Membership:
    """Each cell judges silence by itself, so a group repairs without the controller."""

    def __init__(self, cell: str, ledger: Ledger, repair_after: float) -> None:
        self.cell = cell
        self.rules = Rules()
        self.former: FormerRules | None = None
        self.members: dict[str, Member] = {}
        """The charter's group."""
        self.active: dict[str, int] = {}
        """The members that blocks are placed on, with their capacities."""
        self.urls: dict[str, str] = {}
        """Of the group and the former group: the only cells that are ever called."""
        self.silent_since: dict[str, float] = {}
        self.left_out_by: dict[str, float] = {}
        """The members that say they cannot call this cell, and since when."""
        self.on_change: Callable[[], None] = lambda: None
        self._ledger = ledger
        self._repair_after = repair_after
        self._earlier: list[Group] = []
        self._under_former_rules: list[Group] = []

    def adopt(self, charter: Charter) -> None:
        if len(self.members) > 1 and layout_of(charter.rules) != layout_of(self.rules):
            self.former = FormerRules(self.rules, time.time() + _FORMER_RULES_SECONDS)
        urls = {member.id: member.peer_url.rstrip("/") for member in (*charter.former, *charter.group)}
        self.silent_since = {
            cell: since for cell, since in self.silent_since.items() if urls.get(cell) == self.urls.get(cell)
        }
        self.left_out_by = {cell: since for cell, since in self.left_out_by.items() if cell in urls}
        self.urls = urls
        self.members = {member.id: member for member in charter.group}
        draining = charter.group if any(member.draining for member in charter.group) else []
        self._earlier = _groups(charter.rules, charter.former, draining)
        if self.former:
            self._under_former_rules = _groups(self.former.rules, charter.former, charter.group)
        self.review(charter.rules)

    def review(self, rules: Rules | None = None) -> None:
        """Regroup if a member has been silent for too long, or is back."""
        overdue = time.monotonic() - self._repair_after
        active = {
            cell: member.capacity
            for cell, member in self.members.items()
            if not member.draining and self.silent_since.get(cell, float("inf")) > overdue
        }
        # Were it to go on as a home, this cell and its peers would undo each other's placements for good.
        others = active.keys() - {self.cell}
        if 2 * sum(self.left_out_by.get(cell, float("inf")) <= overdue for cell in others) > len(others):
            active.pop(self.cell, None)
        if active != self.active or (rules and rules != self.rules):
            self.active, self.rules = active, rules or self.rules
            self._ledger.regroup(active, self.rules)
            log.info("placing blocks on %d of the group's %d cells", len(active), len(self.members))
            self.on_change()

    def heard(self, cell: str, left_out: bool) -> None:
        """Note an answer, and whether it said that the cell places blocks without this one."""
        if left_out:
            self.left_out_by.setdefault(cell, time.monotonic())
        elif self.left_out_by.pop(cell, None) is not None:
            self.review()
        if self.silent_since.pop(cell, None) is not None:
            log.info("%s answers again", cell)
            self.review()

    def leaves_out(self, cell: str) -> bool:
        return cell in self.silent_since and cell in self.members and cell not in self.active

    def missed(self, cell: str, reason: str) -> None:
        if cell in self.urls and cell not in self.silent_since:
            log.warning("%s does not answer (%s); reading its blocks from other cells", cell, reason)
            self.silent_since[cell] = time.monotonic()

    def answers(self, cell: str) -> bool:
        return cell == self.cell or (cell in self.urls and cell not in self.silent_since)

    def suspects(self) -> list[str]:
        """The silent members, for the controller. None if several are and none answers: the fault is ours."""
        silent = [cell for cell in self.silent_since if cell in self.members]
        return [] if len(silent) == len(self.members) - 1 > 1 else silent

    def ranking(self, block: int) -> tuple[str, ...]:
        """A block's home, then the cells that stand in for it."""
        return self._ledger.ranking(block) if self.active else ()

    def home(self, block: int) -> str:
        """A block's home, or the first cell after it that answers; in the end, this one."""
        for cell in self.ranking(block):
            if cell not in self.silent_since:
                return cell
        return self.cell

    def earlier_holders(self, block: int) -> list[str]:
        """The other cells where a block may lie from before the group or its rules changed."""
        successors = [cell for cell in self.ranking(block) if cell != self.cell][:_SUCCESSORS]
        groups = self._earlier
        if self.former and time.time() < self.former.until:
            groups = groups + self._under_former_rules
        homes = [cell for group in groups for cell in group.ranking(block)[:_SUCCESSORS]]
        return [cell for cell in dict.fromkeys(successors + homes) if cell != self.cell]


def _groups(rules: Rules, *listings: list[Member]) -> list[Group]:
    capacities = ({member.id: member.capacity for member in members} for members in listings if members)
    return [group_under(each, rules) for each in capacities]
