"""The cells that the controller knows, and which of them are alive. It reads no clock and does no I/O."""

import json
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cellcache.messages import Counters, Heartbeat, Member
from cellcache.planning import Site
from cellcache_services.controller.errors import Conflict
from cellcache_services.controller.store.cells import FORGOTTEN, CellRow

log = logging.getLogger(__name__)

MAX_CELLS = 10_000
SWEEPS_A_HEARTBEAT = 4
_PATIENCE = 3 - 1 / SWEEPS_A_HEARTBEAT
"""Heartbeats of silence after which a sweep finds a cell silent, so that it is found by the third."""


class Moment(NamedTuple):
    """A time on two clocks: one to store and show, and one that never jumps."""

    wall: float
    steady: float


@dataclass(eq=False)
class Cell:
    """What is known of one cell."""

    heartbeat: Heartbeat
    heard: Moment
    earlier: Counter[str] = field(default_factory=Counter)
    """Its counters before it last restarted."""
    earlier_boot: str | None = None
    answers: bool = False
    draining: bool = False
    retired: bool = False
    stored_seen: float = 0
    """Tells a row that another replica wrote from one that is known here."""
    failed_calls: int = 0
    """The controller's latest calls to it, in a row."""
    reached: bool = False
    """Whether a call from here has ever got through."""
    unreachable: bool = False

    @property
    def serves(self) -> bool:
        return self.answers and not (self.draining or self.unreachable or self.heartbeat.stopping)

    @property
    def clock_skew(self) -> float | None:
        return None if self.heartbeat.clock is None else round(self.heartbeat.clock - self.heard.wall, 1)

    @property
    def id(self) -> str:
        return self.heartbeat.id

    @property
    def public_host(self) -> str:
        return self.heartbeat.public_url.split("/")[2]

    def counters(self) -> dict[str, int]:
        return {name: count + self.earlier[name] for name, count in vars(self.heartbeat.counters).items()}

    def member(self) -> Member:
        said = self.heartbeat
        return Member(
            id=said.id,
            peer_url=said.peer_url,
            public_url=said.public_url,
            capacity=said.capacity,
            draining=self.draining,
        )


class Roster:
    """Hearing a cell costs the same however many there are."""

    def __init__(self, heartbeat_seconds: float, now: Moment) -> None:
        self.cells: dict[str, Cell] = {}
        """The latest to retire too. The counters of all that ever did stay in the totals."""
        self.revision = 0
        """Rises whenever the plan may have to change."""
        self.member_revision = 0
        """Rises whenever a charter may have to. A newcomer is in none, so a thousand joins redraw nothing."""
        self._heartbeat_seconds = heartbeat_seconds
        self._unsaved: set[str] = set()
        self._forgotten: Counter[str] = Counter()
        self._listening_since = self._swept = now.steady

    def hear(self, heartbeat: Heartbeat, now: Moment) -> Cell:
        cell = self.cells.get(heartbeat.id)
        if cell is None:
            if len(self.cells) >= MAX_CELLS and len(self.present()) >= MAX_CELLS:
                raise Conflict(f"the controller has {MAX_CELLS} cells, which is its limit; retire one first")
            cell = self.cells[heartbeat.id] = Cell(heartbeat, now)
            self.revision += 1
        elif heartbeat.boot == cell.heartbeat.boot:
            heartbeat = _not_behind(heartbeat, cell.heartbeat)
        elif heartbeat.boot == cell.earlier_boot and cell.answers:
            raise Conflict(f"another running cell has the id {cell.id}; give each cell its own --id")
        else:
            cell.earlier.update(vars(cell.heartbeat.counters))
            cell.earlier_boot = cell.heartbeat.boot
        if not cell.answers:
            log.info("%s is here", cell.id)
        if heartbeat.stopping and not cell.heartbeat.stopping:
            log.info("%s is stopping", cell.id)
        self._update(cell, heartbeat, cell.draining, retired=False)
        cell.heard, cell.answers = now, True
        self._unsaved.add(cell.id)
        return cell

    def sweep(self, now: Moment) -> None:
        """Find the cells that have fallen silent."""
        if now.steady - self._swept > self._heartbeat_seconds:
            # The controller itself stood still, and heartbeats may be waiting to be read.
            self._listening_since = now.steady
        self._swept = now.steady
        for cell in self._unheard_for(_PATIENCE * self._heartbeat_seconds, now):
            if cell.answers:
                log.warning("%s is silent", cell.id)
                cell.answers = False
        if not any(cell.answers for cell in self.cells.values()):
            # More likely the controller is cut off, and the first cell back must not retire the others.
            self._listening_since = now.steady

    def to_retire(self, seconds: float, now: Moment) -> list[str]:
        """The cells that have been silent for so long while others were heard."""
        return [cell.id for cell in self._unheard_for(seconds, now) if not cell.answers]

    def present(self) -> list[Cell]:
        return [cell for cell in self.cells.values() if not cell.retired]

    def answering(self) -> list[Cell]:
        return [cell for cell in self.cells.values() if cell.answers]

    def serves(self, cell_id: str) -> bool:
        """Whether users may be sent to this cell."""
        cell = self.cells.get(cell_id)
        return cell is not None and cell.serves

    def sites(self) -> tuple[Site, ...]:
        """What to plan for. A silent cell stays until it is retired, so that a restart moves no blocks."""
        said = [
            cell.heartbeat for _, cell in sorted(self.cells.items()) if not (cell.retired or cell.draining)
        ]
        return tuple(Site(id=s.id, capacity=s.capacity, position=s.position, range=s.range) for s in said)

    def totals(self) -> dict[str, int]:
        lives = [self._forgotten, *(vars(cell.heartbeat.counters) for cell in self.cells.values())]
        lives += [cell.earlier for cell in self.cells.values() if cell.earlier]
        return {name: sum(life[name] for life in lives) for name in Counters.model_fields}

    def take_unsaved(self) -> list[CellRow]:
        """A row for each cell heard since the last call."""
        rows = []
        for cell in map(self.cells.__getitem__, self._unsaved):
            cell.stored_seen = cell.heard.wall
            rows.append(
                CellRow(cell.id, cell.heard.wall, cell.heartbeat.model_dump_json(), json.dumps(cell.earlier))
            )
        self._unsaved.clear()
        return rows

    def merge(self, rows: Sequence[CellRow], now: Moment, *, from_replicas: bool) -> None:
        """Take in the stored cells. A row that has changed since the last call is a replica's hearing."""
        for name in self.cells.keys() - {row.id for row in rows}:
            if self.cells[name].retired:
                del self.cells[name]
        for row in rows:
            if row.id == FORGOTTEN:
                self._forgotten = Counter(json.loads(row.earlier))
                continue
            cell = self.cells.get(row.id)
            age = max(0.0, now.wall - row.seen)
            if cell is not None and (row.seen == cell.stored_seen or row.id in self._unsaved):
                self._update(cell, cell.heartbeat, row.draining, row.retired and row.id not in self._unsaved)
                continue
            heartbeat = Heartbeat.model_validate_json(row.heartbeat)
            if cell is None:
                cell = self.cells[row.id] = Cell(heartbeat, now, retired=True)
            else:
                age = min(age, self._heartbeat_seconds)  # it is news, whatever that replica's clock says
                if heartbeat.boot == cell.heartbeat.boot:
                    heartbeat = _not_behind(heartbeat, cell.heartbeat)
            cell.heard, cell.stored_seen = Moment(row.seen, now.steady - age), row.seen
            cell.earlier = Counter(json.loads(row.earlier))
            cell.answers = from_replicas and age < _PATIENCE * self._heartbeat_seconds
            self._update(cell, heartbeat, row.draining, row.retired)

    def _update(self, cell: Cell, heartbeat: Heartbeat, draining: bool, retired: bool) -> None:
        if not cell.answers or heartbeat.boot != cell.heartbeat.boot:
            cell.failed_calls, cell.unreachable = 0, False
        moved = _place(cell.heartbeat) != _place(heartbeat)
        if moved or (cell.draining, cell.retired) != (draining, retired):
            self.revision += 1
            self.member_revision += 1
        cell.heartbeat, cell.draining, cell.retired = heartbeat, draining, retired
        cell.answers &= not retired

    def _unheard_for(self, seconds: float, now: Moment) -> list[Cell]:
        deadline = now.steady - seconds
        if self._listening_since > deadline:
            return []
        return [cell for cell in self.cells.values() if cell.heard.steady <= deadline and not cell.retired]


def _place(said: Heartbeat) -> tuple[object, ...]:
    return said.public_url, said.peer_url, said.capacity, said.position, said.range, said.placements


def _not_behind(heartbeat: Heartbeat, known: Heartbeat) -> Heartbeat:
    """A heartbeat can be overtaken on its way, but within one boot no count falls and no stop is undone."""
    if known.stopping and not heartbeat.stopping:
        return known
    said = vars(heartbeat.counters)
    ahead = {name: count for name, count in vars(known.counters).items() if count > said[name]}
    if not ahead and heartbeat.purge_number >= known.purge_number:
        return heartbeat
    counters = heartbeat.counters.model_copy(update=ahead)
    purge_number = max(heartbeat.purge_number, known.purge_number)
    return heartbeat.model_copy(update={"counters": counters, "purge_number": purge_number})
