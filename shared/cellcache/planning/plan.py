"""The planner's output, in the form in which it is stored."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from cellcache.messages import CellId, Count, Position, Rules
from cellcache.planning.options import Options

TOP_SHOWN = 10
"""The length of `Cluster.top`, at most."""


class _Value(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Site(_Value):
    """A cell, as the planner sees it. Without both a position and a range it covers every user."""

    id: CellId
    capacity: Count
    """Bytes."""
    position: Position | None = None
    range: float | None = Field(default=None, gt=0)
    """Metres."""


class Cluster(_Value):
    """Users with like preferences. It names none of them, so it may be shown to anyone."""

    users: int
    requests: int
    top: tuple[str, ...]
    """What they ask for most, in falling order."""
    cells: tuple[str, ...]
    """The cells that serve them."""


class Assignment(NamedTuple):
    """What a plan says of one user."""

    cell: str | None
    cluster: int | None = None
    """An index into `Plan.clusters`."""


class Draft(_Value):
    """What a strategy decides. `make_plan` adds the rest of a plan."""

    rules: Rules
    groups: tuple[tuple[str, ...], ...]
    """Cells that share their space. Every cell is in exactly one."""
    assignments: dict[str, Assignment] = {}
    clusters: tuple[Cluster, ...] = ()
    profiles: dict[str, dict[str, float]] = {}
    """By cell: the share of its users' requests that each of their top titles takes."""
    preloads: dict[str, tuple[str, ...]] = {}
    """By cell: the keys to hold, most valuable first."""
    figures: dict[str, float] = {}
    """Numbers that explain the plan, such as the modularity of its clusters."""
    state: dict[str, Any] = {}
    """JSON values that the strategy keeps for its steering and its next plan. It names no user."""
    user_state: dict[str, Any] = {}
    """The same, by user, so that a user can be erased."""
    replan_seconds: float | None = None
    """How soon the strategy wants to plan again; None leaves that to the caller's timer."""


class Plan(Draft):
    """Stored with `model_dump_json` and read with `model_validate_json`."""

    format: Literal[1] = 1
    version: int = Field(ge=1)
    strategy: str
    options: Options
    sites: tuple[Site, ...]
    """In order of id."""
    requests: int = 0
    """Rows of history that it was made from."""
    moved_users: int = 0
    """Users whom the previous plan sent to another cell."""

    def group_of(self, cell: str) -> tuple[str, ...]:
        """The cells that `cell` shares its space with, itself included. A cell not in the plan is alone."""
        return next((group for group in self.groups if cell in group), (cell,))

    def without(self, *users: str) -> Self:
        """This plan with all that it says of these users erased."""
        gone = set(users)
        return self.model_copy(
            update={
                "assignments": {name: kept for name, kept in self.assignments.items() if name not in gone},
                "user_state": {name: kept for name, kept in self.user_state.items() if name not in gone},
            }
        )
