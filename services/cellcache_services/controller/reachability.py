"""Finds the cells that send heartbeats but cannot be called. It reads no clock and does no I/O.

The controller calls a few cells at each heartbeat: those under suspicion, and others in turn. Failed calls
alone prove nothing, since a controller may stand outside its cells' network. So they count against a cell
only if a peer cannot call it either, or if the controller could before.
"""

import logging
from collections import deque
from itertools import islice

from cellcache_services.controller.roster import Cell, Roster

log = logging.getLogger(__name__)

_CALLS_IN_TURN = 8
_CALLS_TO_SUSPECTS = 32
_FAILURES = 2
"""In a row, before a cell gets no more viewers."""


class Reachability:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._waiting: deque[Cell] = deque()

    def due(self) -> list[Cell]:
        """The cells to call now."""
        answering, accused = self._roster.answering(), self._accused()
        if not self._waiting:
            self._waiting.extend(answering)
        in_turn = [self._waiting.popleft() for _ in range(min(_CALLS_IN_TURN, len(self._waiting)))]
        suspects = (cell for cell in answering if cell.id in accused or (cell.failed_calls and cell.reached))
        chosen = dict.fromkeys([*islice(suspects, _CALLS_TO_SUSPECTS), *in_turn])
        return [cell for cell in chosen if cell.answers]

    def record(self, cell: Cell, answered: bool) -> None:
        """Note how a call ended."""
        cell.failed_calls = 0 if answered else cell.failed_calls + 1
        cell.reached |= answered

    def judge(self) -> bool:
        """Set each cell's `unreachable`, and say whether any changed."""
        answering, accused = self._roster.answering(), self._accused()
        lost = {
            cell
            for cell in answering
            if cell.failed_calls >= _FAILURES and (cell.reached or cell.unreachable or cell.id in accused)
        }
        if all(cell in lost or cell.draining for cell in answering):
            lost = set()  # the fault is likelier here, and viewers need some cell
        changed = [cell for cell in answering if cell.unreachable != (cell in lost)]
        for cell in changed:
            cell.unreachable = cell in lost
            if cell.unreachable:
                log.warning("%s cannot be called at %s; it gets no viewers", cell.id, cell.heartbeat.peer_url)
            else:
                log.info("%s gets viewers again", cell.id)
        return bool(changed)

    def _accused(self) -> set[str]:
        return {peer for cell in self._roster.answering() for peer in cell.heartbeat.silent_peers}
