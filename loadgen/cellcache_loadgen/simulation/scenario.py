"""What to simulate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import NamedTuple

from cellcache.errors import CellcacheError
from cellcache.planning import DEFAULT_STRATEGY, Options, Site, Surroundings
from cellcache.sizes import SizeError, format_size, parse_size
from cellcache_loadgen.traces import DEFAULT_OBJECT_SIZE

MAX_CELLS = 10_000
_MAX_BYTES = 1 << 62


class ScenarioError(CellcacheError, ValueError):
    """A scenario that cannot be run."""


class Capacity(NamedTuple):
    """What one cell holds: so many bytes, or so many objects, which are then all of one size."""

    amount: int
    objects: bool = False

    @classmethod
    def parse(cls, text: str) -> "Capacity":
        """A bare number counts objects; with a unit it is bytes."""
        if text.strip().isdecimal():
            return cls(int(text), objects=True)
        try:
            if text.strip()[-1:].isalpha():
                return cls(parse_size(text))
        except SizeError:
            pass
        raise ScenarioError(
            f"--capacity is {text!r}; give a whole number of objects, such as 50, or a size, such as 512MiB"
        )

    def in_bytes(self, object_size: int = DEFAULT_OBJECT_SIZE) -> int:
        return self.amount * object_size if self.objects else self.amount

    def __str__(self) -> str:
        return f"{self.amount} object{'s' * (self.amount != 1)}" if self.objects else format_size(self.amount)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The cells, their strategy, and what befalls them."""

    capacity: Capacity
    cells: int = 9
    strategy: str = DEFAULT_STRATEGY
    options: Options = field(default_factory=Options)
    """Its policy may also be `belady`."""
    train: float = 0.5
    """The share of rows that make the plan and warm the caches, uncounted."""
    top: int | None = None
    object_size: int = DEFAULT_OBJECT_SIZE
    """Of every object, if the trace has no sizes or the capacity counts objects."""
    sites: Sequence[Site] = ()
    """Cells with names, places and capacities of their own, in place of `cells` equal ones."""
    surroundings: Surroundings = field(default_factory=Surroundings)
    replan_seconds: float | None = None
    """Trace time between plans while counting. Without it, the first plan stays."""
    fail_at: float | None = None
    """The share of the counted rows after which a cell is lost for good."""
    fail_cell: str | None = None
    """The cell that is lost; by default the first."""
    disk_overhead: int | None = None
    """Charge as a live cell does: each piece with this many bytes more, rounded up to disk blocks."""

    def __post_init__(self) -> None:
        if not 1 <= self.cells <= MAX_CELLS:
            raise ScenarioError(f"--cells is {self.cells}; give a number from 1 to {MAX_CELLS}")
        if self.object_size < 1:
            raise ScenarioError(f"--object-size is {self.object_size}; give a size such as 256KiB")
        if not 1 <= self.capacity.in_bytes(self.object_size) <= _MAX_BYTES:
            raise ScenarioError(f"--capacity is {self.capacity}; give one such as 50 (objects) or 512MiB")
        if self.replan_seconds is not None and not (
            isfinite(self.replan_seconds) and self.replan_seconds > 0
        ):
            raise ScenarioError(f"--replan is {self.replan_seconds:g}; give seconds, more than 0")
        if self.fail_at is None:
            if self.fail_cell is not None:
                raise ScenarioError("--fail-cell needs a moment; add one such as --fail-at 0.5")
            return
        names = [site.id for site in self.all_sites()]
        if not 0 <= self.fail_at < 1:
            raise ScenarioError(f"--fail-at is {self.fail_at:g}; give a share from 0 to just under 1")
        if len(names) < 2:
            raise ScenarioError("--fail-at would leave no cell; simulate two or more")
        if self.fail_cell not in (None, *names):
            raise ScenarioError(f"--fail-cell is {self.fail_cell!r}; name a cell, such as {names[0]}")

    def all_sites(self) -> list[Site]:
        """The cells, named as `cellcache up` names them unless `sites` is given."""
        capacity = self.capacity.in_bytes(self.object_size)
        return list(self.sites) or [Site(id=f"cell-{n + 1}", capacity=capacity) for n in range(self.cells)]
